"""The paper's opening figure on a small graph: from arms to doses, exposures and the fold."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from bipclust_spark.graph.model import shares

_WEIGHTS = np.array(
    [[2, 0, 0, 0], [1, 1, 0, 0], [0, 3, 1, 0], [0, 0, 3, 0], [0, 0, 1, 1], [0, 0, 0, 2]]
)
_ARMS = {"unit": [1, -1, 1, -1, 1, -1], "cluster": [1, 1, 1, -1, -1, -1]}


def overview() -> dict[str, Any]:
    """The graph and its fold, and what follows from a draw by unit and a draw by cluster."""
    a, b = (share.toarray() for share in shares(sp.csr_array(_WEIGHTS)))
    fold = b @ a.T
    draws = {
        name: {"arms": z, "doses": (z @ a).tolist(), "exposures": (fold @ z).tolist()}
        for name, z in _ARMS.items()
    }
    return {"weights": _WEIGHTS.tolist(), "fold": fold.tolist(), **draws}
