"""Results as the first release wrote them."""

import json
from pathlib import Path


def stored(kind):
    return json.loads((Path(__file__).parent / f"samples/{kind}-1/{kind}.json").read_text())
