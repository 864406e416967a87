"""The command line that makes the design which a plan recommends."""

from __future__ import annotations

import shlex
from collections.abc import Mapping
from typing import Any

from bipclust_spark.commands.design import DesignSettings
from bipclust_spark.options import options_of

_OF_TIME = ("time", "time_format", "until", "horizon")


def design_command(
    settings: Mapping[str, Any], chosen: Mapping[str, Any], treated: int, is_dated: bool
) -> str:
    """From a plan's recorded `settings` and its recommendation. Defaults are left out."""
    values = {**settings, **{key: value for key, value in chosen.items() if value is not None}}
    values |= {"clusters": chosen["clusters"], "holdout": None, "out": "design"}
    values |= {} if is_dated else dict.fromkeys(_OF_TIME)
    if values["edges"] == "DataFrame":
        values["edges"] = "LOG"
    if chosen["clusters"] is None:
        values["method"] = "unit"
    if settings["treated_share"] != 0.5:
        values["treated"] = treated

    words = ["bipclust", "design"]
    options = options_of(DesignSettings)
    for name in sorted(
        options, key=lambda name: (name == "out", name not in ("edges", "clusters"))
    ):
        option, value = options[name], values.get(name)
        if value is None or (not option.required and value == option.default):
            continue
        if isinstance(value, bool):
            words.append(option.flag.replace("--", "--no-", 1))
            continue
        for each in map(str, value if isinstance(value, list) else [value]):
            words += [f"{option.flag}={each}"] if each.startswith("-") else [option.flag, each]
    return shlex.join(words)
