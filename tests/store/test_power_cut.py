"""A model of a disk that keeps only what was synced, and a file system that can't rename."""

import errno
import os
from pathlib import Path

import pytest
from test_results import opened, publish, whole_seed

from bipclust_spark.filesystems.local import LocalLocation


class Disk:
    """As POSIX promises: a file keeps its content once synced, and a folder its list of names."""

    def __init__(self, root, monkeypatch):
        self.root = root
        self.kept = {}
        self.history = []
        self.pinned = []
        monkeypatch.setattr(LocalLocation, "sync", lambda location: self.sync(location.path))

    def inode(self, path):
        self.pinned.append(os.open(path, os.O_RDONLY))  # So that its number is not used again.
        return path.stat().st_ino, path.is_dir()

    def sync(self, path):
        if path.exists() and path.is_relative_to(self.root):
            self.kept[self.inode(path)] = (
                {child.name: self.inode(child) for child in path.iterdir()}
                if path.is_dir()
                else path.read_bytes()
            )
            self.history.append(dict(self.kept))

    def restore(self, kept, target, inode=None):
        """Write out what the disk holds when the power returns."""
        inode = inode or self.inode(self.root)
        if not inode[1]:
            target.write_bytes(kept.get(inode, b""))
            return target
        target.mkdir()
        for name, child in kept.get(inode, {}).items():
            if not name.endswith(".lease"):
                self.restore(kept, target / name, child)
        return target


@pytest.fixture
def disk(tmp_path, monkeypatch):
    (tmp_path / "disk").mkdir()
    disk = Disk(tmp_path / "disk", monkeypatch)
    yield disk
    for descriptor in disk.pinned:
        os.close(descriptor)


@pytest.fixture(params=["renames", "can't rename"])
def any_file_system(request, monkeypatch):
    def missing(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    if request.param == "can't rename":
        monkeypatch.setattr(Path, "rename", missing)


def test_a_published_result_survives_in_folders_that_are_new(disk, tmp_path, any_file_system):
    publish(disk.root / "new/out", 1)
    assert whole_seed(disk.root / "new/out") == 1
    assert whole_seed(disk.restore(disk.kept, tmp_path / "after") / "new/out") == 1


def test_a_cut_at_any_step_leaves_the_old_result_or_the_new(disk, tmp_path, any_file_system):
    publish(disk.root / "out", 1)
    disk.history.clear()
    publish(disk.root / "out", 2, overwrite=True)
    recovered = []
    for step, kept in enumerate(disk.history):
        out = disk.restore(kept, tmp_path / f"cut{step}") / "out"
        if (out / "result.json").exists():
            assert whole_seed(out) in (1, 2)
        with opened(out):
            recovered.append(whole_seed(out))
    assert recovered == sorted(recovered) and set(recovered) == {1, 2}


@pytest.mark.parametrize(("code", "fails"), [(errno.EINVAL, False), (errno.EIO, True)])
def test_only_a_sync_that_the_file_system_lacks_is_passed_over(tmp_path, monkeypatch, code, fails):
    def fsync(_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", fsync)
    if fails:
        with pytest.raises(OSError, match="Input/output"):
            publish(tmp_path, 1)
        assert not (tmp_path / "result.json").exists()
    else:
        publish(tmp_path, 1)
        assert whole_seed(tmp_path) == 1
