from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bipclust_spark.errors import InputError
from bipclust_spark.io.config import read_config


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "settings.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_config(str(path))

    return read


def test_values_stay_the_text_that_was_typed(read):
    stored = read("unit: no\nitem: 007\nmax-ratio: 1.10\nweight: 'null'\nseed: ~\nmetric: [a, 1]")
    assert stored == {
        "unit": "no",
        "item": "007",
        "max_ratio": "1.10",
        "weight": "null",
        "seed": None,
        "metric": ["a", "1"],
    }


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_is_read(read, encoding):
    assert read("unit: größe\r\n".encode(encoding)) == {"unit": "größe"}


def test_a_tag_is_never_acted_on(read):
    assert read("unit: !!python/name:os.getcwd x") == {"unit": "x"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("seed: 1\nseed: 2", "gives 'seed' twice"),
        ("max_ratio: 1\nmax-ratio: 2", "gives 'max_ratio' twice"),
        ("- seed", "key: value"),
        ("seed: 1\n\tunit: x", "Line 2"),
        ("a: " + "[" * 100_000, "nests deeper than 2"),
        ("a: &a x\nb: [" + "*a," * 200 + "]", "more than 100 aliases"),
        ("a: &a [x]\nb: [*a]", "single value"),
        ("#" * 300_000, "larger than the limit"),
        (b"unit: \xff", "not text"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_file_is_refused_with_the_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.yaml"):
        read_config(str(tmp_path / "absent.yaml"))


@given(st.text("ab:-[]{},&*!?|>'\"#% \n\\U0", max_size=30))
def test_any_text_gives_settings_or_an_input_error(read, text):
    with suppress(InputError):
        assert isinstance(read(text), dict)
