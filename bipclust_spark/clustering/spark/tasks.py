"""The functions that executors run: they turn Spark rows into calls of the blockwise kernels.

A row is one message: its `kind`, the block or shard that it goes `to`, its `sender`, and its
`body`. Bodies are pickled arrays, which exist only in the scratch space of one run.
"""

from __future__ import annotations

import pickle
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bipclust_spark.clustering.kernels.blockwise.blocks import (
    Block,
    BlockEdges,
    block_of,
    exchange,
    internal_weight_in,
    sums_of,
)
from bipclust_spark.clustering.kernels.blockwise.superstep import Instruction, Measure, step

MESSAGE = "kind string, to long, sender long, body binary"
BLOCK, LABELS, SUMS, EXTERNAL, STATS = "block", "labels", "sums", "external", "stats"
Message = tuple[str, int, int, Any]


def pack(nodes: pd.DataFrame, edges: pd.DataFrame, clusters: int, shards: int) -> pd.DataFrame:
    """Build a block from its rows of nodes and edges, and return its first messages."""
    nodes = nodes.sort_values(["pinned", "place"])
    number, labels = int(nodes["block"].iloc[0]), nodes["cluster"].to_numpy(np.int32)
    block = block_of(
        BlockEdges(*(edges[name].to_numpy() for name in BlockEdges._fields)),
        nodes["place"].to_numpy(),
        nodes["size"].to_numpy(),
        int((~nodes["pinned"]).sum()),
        shards,
    )
    return _rows(
        [(BLOCK, number, number, block), *_state_messages(number, block, labels, clusters)]
    )


def reply(rows: pd.DataFrame) -> pd.DataFrame:
    """Send each block that wrote to this shard the sums of the other blocks."""
    shard, received = int(rows["to"].iloc[0]), _bodies(rows, SUMS)
    replies = zip(received, exchange(list(received.values())), strict=True)
    return _rows((EXTERNAL, block, shard, external) for block, external in replies)


def shard_internal_weight(rows: pd.DataFrame) -> pd.DataFrame:
    """The weight of the fold inside clusters, over the items of this shard."""
    return pd.DataFrame({"weight": [internal_weight_in(list(_bodies(rows, SUMS).values()))]})


def run_step(rows: pd.DataFrame, instruction: Instruction, clusters: int) -> pd.DataFrame:
    """Carry out `instruction` in one block."""
    number = int(rows["to"].iloc[0])
    block, labels = _bodies(rows, BLOCK)[number], _bodies(rows, LABELS)[number]
    external = list(_bodies(rows, EXTERNAL).values())
    labels, stats = step(number, block, labels, external, instruction, clusters)
    state = (
        [] if isinstance(instruction, Measure) else _state_messages(number, block, labels, clusters)
    )
    return _rows([(STATS, number, number, stats), *state])


def unpack(rows: pd.DataFrame) -> pd.DataFrame:
    """The `position` and `cluster` of each unit of one block."""
    number = int(rows["to"].iloc[0])
    block, labels = _bodies(rows, BLOCK)[number], _bodies(rows, LABELS)[number]
    counted = block.level.size > 0
    return pd.DataFrame({"position": block.positions[counted], "cluster": labels[counted]})


def deserialize(body: bytes) -> Any:
    return pickle.loads(body)


def _state_messages(number: int, block: Block, labels: np.ndarray, clusters: int) -> list[Message]:
    """A block's labels, addressed to itself, and its sums, addressed to the shards."""
    sums = sums_of(block, labels, clusters).items()
    return [(LABELS, number, number, labels), *((SUMS, to, number, body) for to, body in sums)]


def _rows(messages: Iterable[Message]) -> pd.DataFrame:
    rows = [(*head, pickle.dumps(body, protocol=4)) for *head, body in messages]
    return pd.DataFrame(rows, columns=["kind", "to", "sender", "body"])


def _bodies(rows: pd.DataFrame, kind: str) -> dict[int, Any]:
    """The bodies of one kind, in the order of their senders."""
    chosen = rows[rows["kind"] == kind].sort_values("sender")
    return dict(zip(chosen["sender"].tolist(), map(deserialize, chosen["body"]), strict=True))
