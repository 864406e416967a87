import pytest

from bipclust_spark.errors import InputError
from bipclust_spark.store.temporary import is_abandoned, temporary_folder


def test_only_the_folders_of_dead_runs_are_swept(tmp_path):
    for name in ("_bipclust_scratch_killed/in-use", "_bipclust_scratch_late/stages", "mine/in-use"):
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).touch()
    with temporary_folder(tmp_path) as first, temporary_folder(tmp_path) as second:
        assert set(tmp_path.iterdir()) == {first, second, tmp_path / "mine"}
        assert is_abandoned(first) is False
    assert is_abandoned(first) is True
    assert list(tmp_path.iterdir()) == [tmp_path / "mine"]


def test_a_place_that_cannot_hold_scratch_names_the_flag(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="--scratch"), temporary_folder(tmp_path / "file"):
        pass
