import pytest

from bipclust_spark.filesystems.locate import locate
from bipclust_spark.store.journal import Journal


def run(root, identity="same", count=3):
    """Go through some stages, of which the second is dropped. Returns those that were computed."""
    journal, computed, stages = Journal(locate(None, root), identity), [], []
    for number in range(count):

        def compute(table, number=number):
            computed.append(number)
            (table / "part").write(b"rows")
            return b"line\n%d" % number

        stages.append(journal.stage(f"stage{number}", compute))
    journal.drop(stages[1])
    assert [stage.summary for stage in stages] == [b"line\n%d" % n for n in range(count)]
    return computed


def test_only_the_unfinished_stages_are_computed(tmp_path):
    assert (run(tmp_path), run(tmp_path, count=5)) == ([0, 1, 2], [3, 4])


def test_other_settings_start_afresh_and_remove_the_old_stages(tmp_path):
    run(tmp_path)
    assert run(tmp_path, "other") == [0, 1, 2]
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize(
    ("damaged", "computed"), [("2.record", [2]), ("0.record", [0, 1, 2]), ("2_*/part", [0, 1, 2])]
)
def test_a_file_that_was_cut_short_is_not_trusted(tmp_path, damaged, computed):
    run(tmp_path)
    (file,) = tmp_path.glob(f"*/{damaged}")
    file.write_bytes(file.read_bytes()[:-1])
    assert run(tmp_path) == computed
