"""PyArrow's file system for a URI of Spark's.

For S3, PyArrow is pointed at the endpoint that the session's S3A uses, so that a bucket on another
store is not looked for on AWS. The session's keys are never fetched. PyArrow finds its own in the
usual places, such as `AWS_ACCESS_KEY_ID` or the machine's role.
"""

from __future__ import annotations

import os
import re
from urllib.parse import urlsplit

from pyarrow import fs
from pyspark.sql import SparkSession

from bipclust_spark.filesystems.runtime import spark_setting

_S3 = re.compile(r"s3[an]?://(?P<bucket>[^/]*)", re.IGNORECASE)
_AWS = re.compile(r"(https://)?s3([.-][a-z0-9-]+)?\.amazonaws\.com/?")


def arrow_file_system(spark: SparkSession, root: str) -> tuple[fs.FileSystem, str]:
    """The file system of `root`, which is a scheme and an authority, and the root's path in it."""
    s3 = _S3.match(root)
    if s3 is None:
        return fs.FileSystem.from_uri(f"{root}/")
    bucket = s3["bucket"]
    options = s3_options(spark, bucket)
    if not options:  # On AWS itself, this call also looks up the bucket's region.
        return fs.FileSystem.from_uri(f"s3://{bucket}/")
    return fs.S3FileSystem(**options), bucket


def s3_options(spark: SparkSession, bucket: str) -> dict[str, str]:
    """The keywords of `S3FileSystem` for a bucket that is not on AWS; none for one that is."""

    def s3a(name: str) -> str | None:
        keys = (f"fs.s3a.bucket.{bucket}.{name}", f"fs.s3a.{name}")
        values = (spark_setting(spark, at + key) for key in keys for at in ("", "spark.hadoop."))
        return next(filter(None, values), None)

    # The client's own setting wins, because it may know the store by another address.
    endpoint = _variable("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL") or s3a("endpoint")
    if endpoint is None or _AWS.fullmatch(endpoint):
        return {}
    if "://" not in endpoint:
        is_plain = (s3a("connection.ssl.enabled") or "").lower() == "false"
        endpoint = f"{'http' if is_plain else 'https'}://{endpoint}"
    # Requests are signed for a region even on stores that have none.
    region = s3a("endpoint.region") or _variable("AWS_REGION", "AWS_DEFAULT_REGION") or "us-east-1"
    address = urlsplit(endpoint)
    return {"scheme": address.scheme, "endpoint_override": address.netloc, "region": region}


def _variable(*names: str) -> str | None:
    return next(filter(None, map(os.environ.get, names)), None)
