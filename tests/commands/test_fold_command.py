import pandas as pd
import pytest
from logs import G, dense_fold, snapshot, write_csv

from bipclust_spark import fold

HUB = [*G, *((f"u{unit}", "hub", unit) for unit in range(1, 7))]


def entries(table):
    return {(row.src, row.dst): row.weight for row in table.itertuples()}


def test_repeated_rows_add_up_in_a_folder_that_any_parquet_reader_opens(bipclust):
    write_csv("log.csv", [("u1", "A"), ("u1", "A"), ("u2", "A")], ("unit", "item"))
    status, out, _ = bipclust("fold", "--edges", "log.csv", "--out", "out")
    assert (status, out) == (0, "The fold has 4 entries.\n")
    assert entries(pd.read_parquet("out")) == pytest.approx(
        {("u1", "u1"): 2 / 3, ("u1", "u2"): 1 / 3, ("u2", "u1"): 2 / 3, ("u2", "u2"): 1 / 3}
    )
    before = snapshot("out")
    assert bipclust("fold", "--edges", "log.csv", "--out", "out").status == 0
    assert snapshot("out") == before


def test_too_many_pairs_are_refused_with_a_cap_that_fits(bipclust, tmp_path):
    flags = "--edges", write_csv("log.csv", HUB), "--out", "out", "--max-pairs", 20
    status, _, error = bipclust("fold", *flags)
    assert status == 2 and not (tmp_path / "out").exists()
    assert all(part in error for part in ("44 pairs", "--hub-cap 5", "--top", "--max-pairs"))
    assert bipclust("fold", *flags, "--hub-cap", 5).out == "The fold has 8 entries.\n"


def test_top_keeps_the_diagonal_and_the_heaviest_neighbour(spark, tmp_path):
    full = dense_fold(HUB)
    kept = [(src, dst) for src in full.index for dst in (src, full.loc[src].drop(src).idxmax())]
    folded = fold(write_csv(tmp_path / "log.csv", HUB), top=1)
    assert entries(folded.toPandas()) == pytest.approx({pair: full.loc[pair] for pair in kept})


def test_the_fold_is_never_written_among_other_files(bipclust):
    write_csv("data/notes.csv", G)
    write_csv("log.csv", G)
    for edges, cause in [("log.csv", "is in the way"), ("data/notes.csv", "would replace --edges")]:
        status, _, error = bipclust("fold", "--edges", edges, "--out", "data", "--overwrite")
        assert status == 2 and cause in error
