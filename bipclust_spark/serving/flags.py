"""Rules from an attribute of the unit to its arm, in the formats of flag services.

The rules list each arm's clusters. A service that hashed the clusters itself would not keep the
arms' counts or the strata, on which the analysis rests.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple


class Flag(NamedTuple):
    """A flag whose value is an arm's name. A unit that no rule matches gets `default`."""

    key: str
    attribute: str
    members: Mapping[str, Sequence[str]]  # By arm, the values of the attribute that get it.
    default: str


def flagd(flag: Flag) -> dict[str, Any]:
    """A flag definition of OpenFeature's flagd, whose rules are JsonLogic."""
    branches = [
        part
        for arm, values in flag.members.items()
        for part in ({"in": [{"var": flag.attribute}, list(values)]}, arm)
    ]
    definition = {
        "state": "ENABLED",
        "variants": {arm: arm for arm in flag.members},
        "defaultVariant": flag.default,
        "targeting": {"if": [*branches, None]},
    }
    return {"$schema": "https://flagd.dev/schema/v0/flags.json", "flags": {flag.key: definition}}


def growthbook(flag: Flag) -> dict[str, Any]:
    """The payload from which GrowthBook's SDKs load their features."""
    rules = [
        {"condition": {flag.attribute: {"$in": list(values)}}, "force": arm}
        for arm, values in flag.members.items()
    ]
    return {"features": {flag.key: {"defaultValue": flag.default, "rules": rules}}}


SERVICES = {"flagd": flagd, "growthbook": growthbook}
