import itertools
import json
import shutil
from pathlib import Path

import pytest
from logs import snapshot

from bipclust_spark.errors import InputError
from bipclust_spark.filesystems.local import LocalLocation
from bipclust_spark.store.folder import ResultFolder, read_summary, stamped


def opened(path, marker="result.json", overwrite=False):
    return ResultFolder(LocalLocation(path), marker, ("table",), overwrite).opened()


def publish(path, seed, **details):
    """A result whose page, table and JSON each tell their seed."""
    with opened(path, **details) as output:
        (output.private / f"result/table/part-{seed}").write(str(seed).encode())
        return output.publish(stamped({"seed": seed}), {"seed": seed}, page=str(seed))


def whole_seed(path):
    """The seed of the result in `path`, after checking that all of its parts agree."""
    seed = str(read_summary(LocalLocation(path), "result.json")["seed"])
    assert (path / "report.html").read_text() == seed
    assert [part.read_text() for part in (path / "table").iterdir()] == [seed]
    return int(seed)


def test_a_result_leaves_only_its_own_files(tmp_path):
    publish(tmp_path / "new/out", 1)
    names = {path.name for path in (tmp_path / "new/out").iterdir()}
    assert names == {"result.json", "report.html", "table", "_bipclust.json"}


def test_the_same_result_again_changes_nothing(tmp_path):
    publish(tmp_path, 1)
    before = snapshot(tmp_path)
    assert publish(tmp_path, 1)["seed"] == 1
    assert snapshot(tmp_path) == before


def test_another_result_is_refused_with_what_differs(tmp_path):
    publish(tmp_path, 1)
    before = snapshot(tmp_path)
    with pytest.raises(InputError, match=r"(?s)\(seed\).*--overwrite"):
        publish(tmp_path, 2)
    assert snapshot(tmp_path) == before


def test_a_setting_that_an_earlier_release_lacked_counts_as_its_default(tmp_path):
    publish(tmp_path, 1)
    folder = ResultFolder(LocalLocation(tmp_path), "result.json", ("table",), defaults={"new": 0})
    with folder.opened() as output:
        assert output.finished({"seed": 1, "new": 0})["seed"] == 1
        with pytest.raises(InputError, match=r"other data or settings \(new\)"):
            output.finished({"seed": 1, "new": 1})


def test_a_result_that_has_lost_a_file_is_not_called_finished(tmp_path):
    publish(tmp_path, 1)
    (tmp_path / "table/part-1").unlink()
    with pytest.raises(InputError, match="table/part-1 has been changed or removed"):
        publish(tmp_path, 1)


def test_overwriting_deletes_only_what_we_wrote(tmp_path):
    publish(tmp_path, 1)
    (tmp_path / "notes.txt").write_text("mine")
    publish(tmp_path, 2, overwrite=True)
    assert whole_seed(tmp_path) == 2
    assert (tmp_path / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("name", ["report.html", "result.json", "table/mine.csv", "table"])
def test_a_file_of_the_user_under_one_of_our_names_is_never_replaced(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    before = snapshot(tmp_path)
    with pytest.raises(InputError, match="is in the way"):
        publish(tmp_path, 1, overwrite=True)
    assert snapshot(tmp_path) == before


def test_one_command_never_overwrites_the_result_of_another(tmp_path):
    publish(tmp_path, 1)
    with pytest.raises(InputError, match="another command's result"):
        publish(tmp_path, 2, marker="other.json", overwrite=True)


def test_an_edited_manifest_cannot_delete_outside_its_folder(tmp_path):
    publish(tmp_path / "out", 1)
    (tmp_path / "precious").write_text("mine")
    manifest = json.loads((tmp_path / "out/_bipclust.json").read_text())
    manifest["files"]["../precious"] = 4
    (tmp_path / "out/_bipclust.json").write_text(json.dumps(manifest))
    with pytest.raises(InputError, match="is in the way"):
        publish(tmp_path / "out", 2, overwrite=True)
    assert (tmp_path / "precious").exists()


def test_a_failed_run_leaves_no_folder_behind(tmp_path):
    with pytest.raises(ZeroDivisionError), opened(tmp_path / "out") as output:
        (output.private / "result/table/part").write(b"half")
        raise ZeroDivisionError
    assert not (tmp_path / "out").exists()


def test_a_crash_at_any_step_leaves_the_old_result_or_the_new_one(tmp_path, monkeypatch):
    out, steps, crashes = tmp_path / "out", itertools.count(), []
    publish(out, 1)

    def copy_first(change):
        def step(*arguments):
            crashes.append(Path(shutil.copytree(out, tmp_path / f"crash{next(steps)}")))
            change(*arguments)

        return step

    with monkeypatch.context() as patch:
        for name in ("write", "rename", "delete"):
            patch.setattr(LocalLocation, name, copy_first(getattr(LocalLocation, name)))
        publish(out, 2, overwrite=True)

    recovered = []
    for crash in crashes:
        if (crash / "result.json").exists():
            assert whole_seed(crash) in (1, 2)
        else:
            with pytest.raises(InputError, match="unfinished"):
                read_summary(LocalLocation(crash), "result.json")
        with opened(crash):
            recovered.append(whole_seed(crash))
        assert not list(crash.glob("_bipclust_run*"))
    assert recovered == sorted(recovered) and set(recovered) == {1, 2}


def test_an_interrupt_while_files_are_moved_still_leaves_a_whole_result(tmp_path, monkeypatch):
    publish(tmp_path, 1)

    def interrupt(*_):
        monkeypatch.undo()
        raise KeyboardInterrupt

    monkeypatch.setattr(LocalLocation, "rename", interrupt)
    with pytest.raises(KeyboardInterrupt):
        publish(tmp_path, 2, overwrite=True)
    assert whole_seed(tmp_path) == 2


@pytest.mark.parametrize(
    ("source", "message"),
    [("out", "would replace"), ("out/table/part", "would replace"), (".", "lies inside")],
)
def test_an_output_that_would_replace_or_join_an_input_is_refused(tmp_path, source, message):
    output = ResultFolder(LocalLocation(tmp_path / "out"), "result.json", ("table",))
    with pytest.raises(InputError, match=message):
        output.refuse_input("--edges", LocalLocation(tmp_path / source))


def test_an_input_is_recognized_through_a_link(tmp_path):
    publish(tmp_path / "out", 1)
    (tmp_path / "link").symlink_to(tmp_path / "out/table")
    output = ResultFolder(LocalLocation(tmp_path / "out"), "result.json", ("table",))
    with pytest.raises(InputError, match="would replace"):
        output.refuse_input("--edges", LocalLocation(tmp_path / "link"))


def test_a_result_of_a_later_release_asks_for_an_upgrade(tmp_path):
    (tmp_path / "result.json").write_text('{"format_version": 99}')
    with pytest.raises(InputError, match="Upgrade"):
        read_summary(LocalLocation(tmp_path), "result.json")
