"""What executors run: the kernels of a block, between rows of Spark.

A row is one message: its `kind`, the block or shard that it goes `to`, its `sender`, and its
`body`. Bodies are arrays, pickled as Spark itself does, and live only as long as the run.
"""

from __future__ import annotations

import pickle
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bipclust_spark.clustering.kernels.blockwise.blocks import (
    Block,
    Pins,
    block_of,
    exchange,
    kept_in,
    sums_of,
)
from bipclust_spark.clustering.kernels.blockwise.steps import Order, Survey, step

MESSAGE = "kind string, to long, sender long, body binary"
BLOCK, LABELS, SUMS, OUTSIDE, REPORT = "block", "labels", "sums", "outside", "report"
Message = tuple[str, int, int, Any]


def pack(nodes: pd.DataFrame, pins: pd.DataFrame, clusters: int, shards: int) -> pd.DataFrame:
    """Make a block of its rows of nodes and edges."""
    nodes = nodes.sort_values(["pinned", "place"])
    number, labels = int(nodes["block"].iloc[0]), nodes["cluster"].to_numpy(np.int32)
    block = block_of(
        Pins(*(pins[name].to_numpy() for name in Pins._fields)),
        nodes["place"].to_numpy(),
        nodes["size"].to_numpy(),
        int((~nodes["pinned"]).sum()),
        shards,
    )
    return _rows([(BLOCK, number, number, block), *_news(number, block, labels, clusters)])


def answer(rows: pd.DataFrame) -> pd.DataFrame:
    """Tell each block that wrote to this shard what the others hold."""
    shard, received = int(rows["to"].iloc[0]), _opened(rows, SUMS)
    answers = zip(received, exchange(list(received.values())), strict=True)
    return _rows((OUTSIDE, block, shard, outside) for block, outside in answers)


def audit(rows: pd.DataFrame) -> pd.DataFrame:
    """What this shard's items keep inside clusters."""
    return pd.DataFrame({"kept": [kept_in(list(_opened(rows, SUMS).values()))]})


def follow(rows: pd.DataFrame, order: Order, clusters: int) -> pd.DataFrame:
    """Carry out `order` in one block."""
    number = int(rows["to"].iloc[0])
    block, labels = _opened(rows, BLOCK)[number], _opened(rows, LABELS)[number]
    outside = list(_opened(rows, OUTSIDE).values())
    labels, report = step(number, block, labels, outside, order, clusters)
    news = [] if isinstance(order, Survey) else _news(number, block, labels, clusters)
    return _rows([(REPORT, number, number, report), *news])


def unpack(rows: pd.DataFrame) -> pd.DataFrame:
    """The `position` and `cluster` of each unit of one block."""
    number = int(rows["to"].iloc[0])
    block, labels = _opened(rows, BLOCK)[number], _opened(rows, LABELS)[number]
    counted = block.level.size > 0
    return pd.DataFrame({"position": block.positions[counted], "cluster": labels[counted]})


def opened(body: bytes) -> Any:
    return pickle.loads(body)


def _news(number: int, block: Block, labels: np.ndarray, clusters: int) -> list[Message]:
    sums = sums_of(block, labels, clusters).items()
    return [(LABELS, number, number, labels), *((SUMS, to, number, body) for to, body in sums)]


def _rows(messages: Iterable[Message]) -> pd.DataFrame:
    rows = [(*head, pickle.dumps(body, protocol=4)) for *head, body in messages]
    return pd.DataFrame(rows, columns=["kind", "to", "sender", "body"])


def _opened(rows: pd.DataFrame, kind: str) -> dict[int, Any]:
    """The bodies of one kind, in the order of their senders."""
    chosen = rows[rows["kind"] == kind].sort_values("sender")
    return dict(zip(chosen["sender"].tolist(), map(opened, chosen["body"]), strict=True))
