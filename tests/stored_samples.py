"""Results as the first release wrote them."""

import json
from pathlib import Path


def stored(kind):
    return json.loads((Path(__file__).parent / f"samples/{kind}-1/{kind}.json").read_text())


def lost_keys(kind, rows, summary):
    """The keys of the stored result, and of its `rows`, that `summary` no longer has."""
    old = stored(kind)
    return (old.keys() - summary.keys()) | (old[rows][0].keys() - summary[rows][0].keys())
