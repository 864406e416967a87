"""The bucket of s3_server.py, as the tests fill and inspect it."""

import io
import os

import pyarrow.parquet as pq
from pyarrow import fs

FILES = fs.SubTreeFileSystem(
    "shop",
    fs.S3FileSystem(
        endpoint_override=os.environ["AWS_ENDPOINT_URL"],
        region=os.environ["AWS_DEFAULT_REGION"],
        access_key=os.environ["AWS_ACCESS_KEY_ID"],
        secret_key=os.environ["AWS_SECRET_ACCESS_KEY"],
    ),
)


def read(path):
    with FILES.open_input_stream(path, compression=None) as stream:
        return stream.read()


def write(path, data):
    with FILES.open_output_stream(path, compression=None) as stream:
        stream.write(data)


def upload(folder, path):
    for file in folder.rglob("*"):
        if file.is_file():
            write(f"{path}/{file.relative_to(folder)}", file.read_bytes())


def snapshot(folder):
    """The content of every object below `folder`, by its path."""
    found = FILES.get_file_info(fs.FileSelector(folder, recursive=True, allow_not_found=True))
    return {each.path: read(each.path) for each in found if each.is_file}


def assignment_in(folder):
    parts = snapshot(f"{folder}/assignment").items()
    tables = [pq.read_table(io.BytesIO(data)) for path, data in parts if path.endswith(".parquet")]
    rows = (row for table in tables for row in table.to_pylist())
    return sorted((row["unit"], row["cluster"], row["arm"]) for row in rows)
