"""An S3 bucket `shop` on loopback, served by moto until the process is ended.

    python s3_server.py FOLDER

It writes Hadoop's settings for that bucket to FOLDER/core-site.xml, and then its address to
FOLDER/endpoint. A request without the dummy key of $AWS_ACCESS_KEY_ID is denied, as on S3.
"""

import logging
import os
import sys
import threading
from pathlib import Path

import boto3
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug import Response
from werkzeug.serving import make_server

KEY, SECRET = os.environ["AWS_ACCESS_KEY_ID"], os.environ["AWS_SECRET_ACCESS_KEY"]
DENIED = "<Error><Code>AccessDenied</Code><Message>Access Denied</Message></Error>"
moto = DomainDispatcherApplication(create_backend_app)


def application(request, respond):
    if f"Credential={KEY}/" not in request.get("HTTP_AUTHORIZATION", ""):
        return Response(DENIED, 403, content_type="application/xml")(request, respond)
    return moto(request, respond)


def core_site(endpoint):
    settings = {
        "fs.s3a.endpoint": endpoint,
        "fs.s3a.path.style.access": "true",
        "fs.s3a.access.key": KEY,
        "fs.s3a.secret.key": SECRET,
        "fs.s3a.aws.credentials.provider": "org.apache.hadoop.fs.s3a.SimpleAWSCredentialsProvider",
        # The S3A of Hadoop 3.3 knows neither the durations nor the vectored reads of Spark 4's.
        "fs.s3a.threads.keepalivetime": 60,
        "fs.s3a.connection.establish.timeout": 30_000,
        "fs.s3a.connection.timeout": 200_000,
        "fs.s3a.multipart.purge.age": 86_400,
        "parquet.hadoop.vectored.io.enabled": "false",
    }
    lines = (
        f"<property><name>{name}</name><value>{value}</value></property>"
        for name, value in settings.items()
    )
    return "\n".join(["<configuration>", *lines, "</configuration>"])


if __name__ == "__main__":
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, application, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    endpoint = f"http://127.0.0.1:{server.port}"
    boto3.client("s3", endpoint_url=endpoint).create_bucket(Bucket="shop")
    Path(sys.argv[1], "core-site.xml").write_text(core_site(endpoint))
    Path(sys.argv[1], "endpoint").write_text(endpoint)
    threading.Event().wait()
