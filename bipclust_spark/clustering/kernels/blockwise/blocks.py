"""A block of the graph: what one task holds, and what it learns of the rest.

Blocks never see each other's edges. Each sends its sums A and B by item and cluster to the shard
that owns the item, and gets back the sums over all other blocks. Those enter its search as one
fixed node a cluster, so the kernels that serve a whole graph give exact gains here too.

Sums travel as sparse item × cluster matrices of A + iB, which SciPy adds and slices as one.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bipclust_spark.clustering.kernels.level import Level
from bipclust_spark.clustering.kernels.refine.gains import MOST_SPREAD, State, state_of


class Block(NamedTuple):
    """Nodes with their `positions` on the line; the first `movable` are whole units.

    The others are pieces of hubs. Shard r owns the items with the keys[shards[r]:shards[r + 1]].
    """

    level: Level
    positions: np.ndarray
    movable: int
    keys: np.ndarray
    shards: np.ndarray


class Sums(NamedTuple):
    """A block's sums for the items `keys`, which are its items from number `first` on."""

    first: int
    keys: np.ndarray
    cells: sp.csr_array


class Outside(NamedTuple):
    """The other blocks' sums for the same items."""

    first: int
    cells: sp.csr_array


class Pins(NamedTuple):
    """The edges of a block, in any order."""

    position: np.ndarray
    key: np.ndarray
    dose_weight: np.ndarray
    exposure_weight: np.ndarray


def block_of(
    pins: Pins, positions: np.ndarray, sizes: np.ndarray, movable: int, shards: int
) -> Block:
    """Index the edges of the nodes at `positions`, which are distinct."""
    by_position = np.argsort(positions)
    node = by_position[np.searchsorted(positions[by_position], pins.position)]
    keys, item = np.unique(pins.key, return_inverse=True)
    cells = (pins.dose_weight + 1j * pins.exposure_weight).astype(np.complex64)
    edges = sp.csr_array((cells, (node, item)), shape=(len(positions), len(keys)))
    # Keys are hashes, so equal ranges of them are equal shards.
    borders = np.array([shard * 2**64 // shards - 2**63 for shard in range(shards)], np.int64)
    starts = np.append(np.searchsorted(keys, borders), len(keys))
    return Block(_level(edges, sizes), positions, movable, keys, starts)


def sums_of(block: Block, labels: np.ndarray, clusters: int) -> dict[int, Sums]:
    """What the block sends, by shard."""
    level = block.level
    cluster = np.repeat(labels.astype(np.int32), np.diff(level.start))
    cells = sp.csr_array((_cells(level), (level.item, cluster)), shape=(level.items, clusters))
    spans = enumerate(zip(block.shards, block.shards[1:], strict=False))
    return {
        shard: Sums(first, block.keys[first:stop], cells[first:stop, :])
        for shard, (first, stop) in spans
        if first < stop
    }


def exchange(received: Sequence[Sums]) -> list[Outside]:
    """What a shard answers to each of the blocks that wrote to it."""
    own, item, totals = _add_up(received)
    answered = np.diff(totals.indptr) <= MOST_SPREAD
    totals, own = _only(totals, answered), _only(own, answered[item])
    others = (totals[item, :] - own).astype(np.complex64)
    ends = np.cumsum([len(sums.keys) for sums in received])
    return [
        Outside(sums.first, others[end - len(sums.keys) : end, :])
        for sums, end in zip(received, ends, strict=True)
    ]


def kept_in(received: Sequence[Sums]) -> float:
    """Σ A B over a shard's items. H is a constant minus the sum of this over the shards."""
    totals = _add_up(received)[2].data
    return float(np.sum(totals.real * totals.imag))


def _add_up(received: Sequence[Sums]) -> tuple[sp.csr_array, np.ndarray, sp.csr_array]:
    """All rows that a shard received, the item of each, and the totals by item."""
    keys, item = np.unique(np.concatenate([sums.keys for sums in received]), return_inverse=True)
    own = sp.csr_array(sp.vstack([sums.cells for sums in received], "csr"), dtype=np.complex128)
    senders = np.arange(len(item) + 1)
    adder = sp.csc_array((np.ones(len(item)), item, senders), (len(keys), len(item)))
    return own, item, adder.tocsr() @ own


def in_context(
    block: Block, labels: np.ndarray, outside: Sequence[Outside], clusters: int
) -> tuple[Level, State]:
    """The block followed by one fixed node, of size 0, for each cluster that `outside` mentions."""
    level = block.level
    if outside:
        parts = [part.cells for part in sorted(outside, key=lambda part: part.first)]
        by_cluster = sp.csr_array(sp.vstack(parts, "csr").T)
        present = np.flatnonzero(np.diff(by_cluster.indptr))
        own = sp.csr_array((_cells(level), level.item, level.start), (level.nodes, level.items))
        sizes = np.concatenate([level.size, np.zeros_like(present)])
        level = _level(sp.vstack([own, by_cluster[present, :]], "csr"), sizes)
        labels = np.concatenate([labels, present])
    return level, state_of(level, labels, clusters, block.movable)


def _cells(level: Level) -> np.ndarray:
    return level.dose + np.complex64(1j) * level.exposure


def _level(edges: sp.csr_array, sizes: np.ndarray) -> Level:
    return Level(
        edges.indptr.astype(np.int64),
        edges.indices.astype(np.int32),
        edges.data.real.astype(np.float32),
        edges.data.imag.astype(np.float32),
        sizes.astype(np.int64),
        int(edges.shape[1]),
    )


def _only(matrix: sp.csr_array, rows: np.ndarray) -> sp.csr_array:
    """Empty the rows that are not chosen."""
    return matrix if rows.all() else sp.csr_array(sp.diags(rows.astype(float)) @ matrix)
