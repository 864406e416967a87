"""Credentials inside URIs are struck out of everything that we show or store."""

from __future__ import annotations

import re

# Secret keys hold slashes, so a password runs to the URI's last "@". A bare name before the "@"
# stays, because Azure puts the container there, and so does a port that a path follows.
_PASSWORD = re.compile(r"(?<=://)[^\s/:@]*:(?!\d{1,5}/)(?!//)(?:(?!://)\S)*@")
_TOKEN_AS_USER = re.compile(r"(\b(?:https?|ftp|sftp|s3[an]?|gs)://)[^\s/:@]+@", re.IGNORECASE)
# Signed URLs carry their secret in the query, and Spark Connect its token after a semicolon.
_PARAMETER = re.compile(r"([?&;][\w.-]{1,64}=)[^\s&;'\"]+")
_URI = re.compile(r"://\S+")


def redact(text: str) -> str:
    """Replace the user, password and parameter values of every URI in `text` with `***`."""
    text = _TOKEN_AS_USER.sub(r"\1***@", _PASSWORD.sub("***@", text))
    return _URI.sub(lambda uri: _PARAMETER.sub(r"\1***", uri.group()), text)


def redact_error(text: str, uri: str) -> str:
    """The first line of an error about `uri`, which may quote its login in pieces."""
    line = redact(text.partition("\n")[0])
    if login := re.search(r"://([^/:@]*:.+)@", uri):
        for part in sorted(filter(None, re.split("[:/]", login[1])), key=len, reverse=True):
            line = re.sub(rf"(?<![A-Za-z0-9]){re.escape(part)}(?![A-Za-z0-9])", "***", line)
    return line
