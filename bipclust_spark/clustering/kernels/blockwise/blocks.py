"""A block of the graph: what one task holds, and what it is told about the rest.

Blocks never see each other's edges. Items are hashed into *shards*. Each block sends its sums A and
B, by item and cluster, to the shard that owns the item, and gets back the sums over all other
blocks. Those enter its search as one fixed node per cluster, so the kernels for a whole graph give
exact gains here too.

Sums are sent as sparse item × cluster matrices of the complex numbers A + iB, so that SciPy adds
and slices both at once.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bipclust_spark.clustering.kernels.level import Level
from bipclust_spark.clustering.kernels.refine.gains import MAX_SPREAD, State, state_of


class Block(NamedTuple):
    """The nodes of one block, with their `positions` on the line.

    The first `movable` nodes are whole units, and the others are pieces of hubs. `keys` has the
    hash of each item, in ascending order. Shard r owns the items keys[shards[r]:shards[r + 1]].
    """

    level: Level
    positions: np.ndarray
    movable: int
    keys: np.ndarray
    shards: np.ndarray


class BlockSums(NamedTuple):
    """What a block sends to one shard: its sums for the items `keys`, numbered from `first`."""

    first: int
    keys: np.ndarray
    cells: sp.csr_array


class ExternalSums(NamedTuple):
    """A shard's reply to `BlockSums`: the sums of all other blocks for the same items."""

    first: int
    cells: sp.csr_array


class BlockEdges(NamedTuple):
    """The edges of a block, in any order."""

    position: np.ndarray
    key: np.ndarray
    dose_weight: np.ndarray
    exposure_weight: np.ndarray


def block_of(
    rows: BlockEdges, positions: np.ndarray, sizes: np.ndarray, movable: int, shards: int
) -> Block:
    """Index the edges of the nodes at `positions`, which are distinct."""
    by_position = np.argsort(positions)
    node = by_position[np.searchsorted(positions[by_position], rows.position)]
    keys, item = np.unique(rows.key, return_inverse=True)
    cells = (rows.dose_weight + 1j * rows.exposure_weight).astype(np.complex64)
    edges = sp.csr_array((cells, (node, item)), shape=(len(positions), len(keys)))
    # Keys are hashes, so equal ranges of them are equal shards.
    borders = np.array([shard * 2**64 // shards - 2**63 for shard in range(shards)], np.int64)
    starts = np.append(np.searchsorted(keys, borders), len(keys))
    return Block(_level(edges, sizes), positions, movable, keys, starts)


def sums_of(block: Block, labels: np.ndarray, clusters: int) -> dict[int, BlockSums]:
    """The message of this block to each shard."""
    level = block.level
    cluster = np.repeat(labels.astype(np.int32), np.diff(level.start))
    cells = sp.csr_array((_cells(level), (level.item, cluster)), shape=(level.items, clusters))
    spans = enumerate(zip(block.shards, block.shards[1:], strict=False))
    return {
        shard: BlockSums(first, block.keys[first:stop], cells[first:stop, :])
        for shard, (first, stop) in spans
        if first < stop
    }


def exchange(received: Sequence[BlockSums]) -> list[ExternalSums]:
    """A shard's reply to each block that it `received` sums from."""
    own, item, totals = _add_up(received)
    answered = np.diff(totals.indptr) <= MAX_SPREAD
    totals, own = _only(totals, answered), _only(own, answered[item])
    others = (totals[item, :] - own).astype(np.complex64)
    ends = np.cumsum([len(sums.keys) for sums in received])
    return [
        ExternalSums(sums.first, others[end - len(sums.keys) : end, :])
        for sums, end in zip(received, ends, strict=True)
    ]


def internal_weight_in(received: Sequence[BlockSums]) -> float:
    """Σ A B over the items of a shard. Summed over shards, this is `level.internal_weight`."""
    totals = _add_up(received)[2].data
    return float(np.sum(totals.real * totals.imag))


def _add_up(received: Sequence[BlockSums]) -> tuple[sp.csr_array, np.ndarray, sp.csr_array]:
    """All rows that a shard received, the item of each, and the totals by item."""
    keys, item = np.unique(np.concatenate([sums.keys for sums in received]), return_inverse=True)
    own = sp.csr_array(sp.vstack([sums.cells for sums in received], "csr"), dtype=np.complex128)
    senders = np.arange(len(item) + 1)
    by_item = sp.csc_array((np.ones(len(item)), item, senders), (len(keys), len(item)))
    return own, item, by_item.tocsr() @ own


def with_external_nodes(
    block: Block, labels: np.ndarray, external: Sequence[ExternalSums], clusters: int
) -> tuple[Level, State]:
    """The block, followed by a fixed node of size 0 for each cluster in the `external` sums."""
    level = block.level
    if external:
        parts = [part.cells for part in sorted(external, key=lambda part: part.first)]
        by_cluster = sp.csr_array(sp.vstack(parts, "csr").T)
        present = np.flatnonzero(np.diff(by_cluster.indptr))
        own = sp.csr_array((_cells(level), level.item, level.start), (level.nodes, level.items))
        sizes = np.concatenate([level.size, np.zeros_like(present)])
        level = _level(sp.vstack([own, by_cluster[present, :]], "csr"), sizes)
        labels = np.concatenate([labels, present])
    return level, state_of(level, labels, clusters, block.movable)


def _cells(level: Level) -> np.ndarray:
    return level.dose_weight + np.complex64(1j) * level.exposure_weight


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
