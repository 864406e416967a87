import pytest
from hypothesis import given
from hypothesis import strategies as st

from bipclust_spark.redaction import redact, redact_error


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("s3a://key:se/cr+et@bucket/log", "s3a://***@bucket/log"),
        ("see ftp://me:p@ss@host/x now", "see ftp://***@host/x now"),
        ("https://token@host/x", "https://***@host/x"),
        ("https://host/x?sig=abc&se=1", "https://host/x?sig=***&se=***"),
        ("sc://host:443/;token=abc;use_ssl=true", "sc://host:443/;token=***;use_ssl=***"),
    ],
)
def test_credentials_are_struck_out(text, shown):
    assert redact(text) == shown


@pytest.mark.parametrize(
    "text",
    [
        "abfss://container@account.example/log",
        "hdfs://namenode:8020/users/a@b/log",
        "s3a://bucket/log/day=2024-01-01/",
        "write to a@b.example about k=v",
    ],
)
def test_what_is_no_credential_stays(text):
    assert redact(text) == text


@given(st.text("abcXYZ019/+=%@:_-", max_size=20))
def test_no_part_of_a_password_is_left(middle):
    assert redact(f"s3a://key:A{middle.replace('://', '')}Z@bucket/log") == "s3a://***@bucket/log"


def test_a_login_that_an_error_quotes_in_pieces_is_struck_out():
    error = "Unknown host KEY:se (at cret)\n\tat a.Class"
    assert redact_error(error, "s3a://KEY:se/cret@bucket/log") == "Unknown host ***:*** (at ***)"
