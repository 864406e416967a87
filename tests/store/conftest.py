import uuid

import pytest

from bipclust_spark.filesystems.locate import is_connect


@pytest.fixture
def viewfs(spark, tmp_path):
    """The URI of `tmp_path / "store"` on Hadoop's view file system, which Python can't open."""
    (tmp_path / "store").mkdir()
    name = f"t{uuid.uuid4().hex}"
    key = f"fs.viewfs.mounttable.{name}.link./data"
    spark.conf.set(key, (tmp_path / "store").as_uri())
    yield f"viewfs://{name}/data"
    spark.conf.unset(key)


@pytest.fixture
def writable_viewfs(spark, viewfs):
    if is_connect(spark):
        pytest.skip("a Connect client can only read from viewfs")
    return viewfs
