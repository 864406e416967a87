"""Read a YAML file of settings.

Every value stays the text that was typed, exactly as a flag's would. So a column named `no` or
`007` keeps its name, and no YAML tag is ever acted on.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import yaml

from bipclust_spark.errors import InputError

MAX_BYTES = 2**18
MAX_NESTING = 2  # The mapping of settings, and a list or mapping as a value.
MAX_ALIASES = 100

_NULLS = ("", "~", "null", "Null", "NULL")


def read_config(path: str, master: str | None = None) -> dict[str, Any]:
    """The file's settings, keyed with underscores. A key with no value comes back as None.

    A URI such as `s3a://...` is read through Spark, which is started on `master` if need be.
    """
    try:
        data = _head(path, master)
    except OSError as error:
        cause = "No such file" if isinstance(error, FileNotFoundError) else error.strerror or error
        raise InputError(f"Can't read --config {path}: {cause}.") from None
    try:
        _check_limits(data)
        root = yaml.compose(data, yaml.BaseLoader)
        return {} if root is None else _settings(root)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1
        raise InputError(f"--config {path} is not YAML. Line {line}: {error.problem}.") from None
    except yaml.YAMLError:
        raise InputError(f"--config {path} is not text in UTF-8 or UTF-16.") from None
    except InputError as error:
        raise InputError(f"--config {path} {error}") from None


def _head(path: str, master: str | None) -> bytes:
    """The file's bytes, up to one more than the limit."""
    if ":/" not in path:
        with Path(path).expanduser().open("rb") as file:
            return file.read(MAX_BYTES + 1)
    # Spark takes seconds to import, which a local file does not need.
    from bipclust_spark.filesystems.locate import locate, needs_spark
    from bipclust_spark.session import get_spark

    return locate(get_spark(master) if needs_spark(path) else None, path).read(MAX_BYTES + 1)


def _check_limits(data: bytes) -> None:
    """Scan the stream of events, which takes no recursion and expands no alias."""
    if len(data) > MAX_BYTES:
        raise InputError(f"is larger than the limit of {MAX_BYTES // 1024} KiB.")
    depth = aliases = 0
    for event in yaml.parse(data, yaml.BaseLoader):
        depth += isinstance(event, yaml.CollectionStartEvent)
        depth -= isinstance(event, yaml.CollectionEndEvent)
        aliases += isinstance(event, yaml.AliasEvent)
        if depth > MAX_NESTING:
            line = event.start_mark.line + 1
            raise InputError(f"nests deeper than {MAX_NESTING} levels on line {line}.")
        if aliases > MAX_ALIASES:
            raise InputError(f"has more than {MAX_ALIASES} aliases.")


def _settings(root: Any) -> dict[str, Any]:
    if not isinstance(root, yaml.MappingNode):
        raise InputError("must hold lines of the form `key: value`.")
    names = [_text(key).lstrip("-").replace("-", "_") for key, _ in root.value]
    return _unique(names, [_value(value) for _, value in root.value])


def _value(node: Any) -> Any:
    if isinstance(node, yaml.SequenceNode):
        return [_text(member) for member in node.value]
    if isinstance(node, yaml.MappingNode):
        names = [_text(key) for key, _ in node.value]
        return _unique(names, [_text(value) for _, value in node.value])
    return None if node.style is None and node.value in _NULLS else node.value


def _text(node: Any) -> str:
    if not isinstance(node, yaml.ScalarNode):
        raise InputError(f"needs a single value on line {node.start_mark.line + 1}.")
    return node.value


def _unique(names: list[str], values: list[Any]) -> dict[str, Any]:
    mapping: dict[str, Any] = {}
    for name, value in zip(names, values, strict=True):
        if name in mapping:
            raise InputError(f"gives {name[:80]!r} twice.")
        mapping[name] = value
    return mapping
