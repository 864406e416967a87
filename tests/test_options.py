from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import pytest

from bipclust_spark.errors import InputError
from bipclust_spark.settings import OutputSettings, Source, option, resolve


@dataclass(frozen=True)
class Example(OutputSettings):
    log: Source = option("a log")
    count: int = option("a count", default=3, minimum=1, maximum=9)
    ratio: float = option("a ratio", default=1.5)
    switch: bool = option("a switch", default=True)
    effort: Literal["low", "high"] = option("an effort", default="low")
    sizes: tuple[int, ...] = option("sizes", default=())
    metric: tuple[str, ...] = option("metrics", default=())
    arms: Mapping[str, float] | None = option("arms", default=None)


def example(**given):
    return resolve(Example, {"log": "log.csv", **given})


@pytest.mark.parametrize(
    ("name", "given", "value"),
    [
        ("count", "7", 7),
        ("count", np.int64(7), 7),
        ("ratio", "1e3", 1000.0),
        ("switch", "No", False),
        ("switch", False, False),
        ("sizes", "10, 20", (10, 20)),
        ("sizes", 10, (10,)),
        ("metric", "spend, net", ("spend, net",)),
        ("metric", ["a", "b"], ("a", "b")),
        ("arms", "a=1, b=2.5", {"a": 1.0, "b": 2.5}),
        ("log", Path("a/b.csv"), "a/b.csv"),
    ],
)
def test_a_value_is_read_from_text_or_from_its_own_type(name, given, value):
    assert getattr(example(**{name: given}), name) == value


@pytest.mark.parametrize(
    ("name", "given", "message"),
    [
        ("count", "2.5", "--count must be a whole number, not '2.5'"),
        ("count", True, "--count must be a whole number"),
        ("count", 10, "from 1 to 9, not 10"),
        ("count", "9" * 5000, "--count must be a whole number"),
        ("ratio", "nan", "--ratio must be a number"),
        ("switch", "maybe", "true or false"),
        ("effort", "hard", "one of low, high"),
        ("arms", "a=1,a=2", "distinct names"),
        ("log", ["a.csv", "b.csv"], "one path or a DataFrame"),
        ("log", " ", "one path"),
        ("out", "table:results", "must be a folder"),
        ("cuont", 2, "Did you mean 'count'"),
    ],
)
def test_a_bad_value_is_refused_with_its_flag_and_bound(name, given, message):
    with pytest.raises(InputError, match=message):
        example(**{name: given})


def test_a_missing_setting_is_named():
    with pytest.raises(InputError, match="--log is required"):
        resolve(Example, {})


def test_a_flag_wins_over_the_file_and_the_file_over_the_default(tmp_path):
    (tmp_path / "c.yaml").write_text("log: file.csv\ncount: 5\nswitch: true\nratio:\n")
    settings = resolve(Example, {"config": tmp_path / "c.yaml", "switch": False})
    assert (settings.log, settings.count, settings.switch) == ("file.csv", 5, False)
    assert settings.ratio == 1.5


def test_an_unknown_key_in_the_file_is_an_error(tmp_path):
    (tmp_path / "c.yaml").write_text("efort: high\n")
    with pytest.raises(InputError, match=r"Unknown key in .*'efort'\. Did you mean 'effort'"):
        example(config=tmp_path / "c.yaml")


def test_the_record_holds_no_credentials_and_nothing_about_where_the_run_was():
    record = example(log="s3a://key:se/cret@bucket/log", out="here", master="local").record()
    assert record["log"] == "s3a://***@bucket/log"
    assert not {"out", "master", "scratch", "overwrite"} & record.keys()


def test_the_same_data_under_another_name_is_the_same_result():
    assert example(log="a").identity(log="f00d") == example(log="b").identity(log="f00d")
    assert example().identity(log="f00d") != example(count=4).identity(log="f00d")
