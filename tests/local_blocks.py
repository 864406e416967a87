"""Blocks in a dictionary: the rounds of swaps without Spark."""

from collections import defaultdict

import numpy as np

from bipclust_spark.clustering.kernels.blockwise.blocks import (
    BlockEdges,
    block_of,
    exchange,
    internal_weight_in,
    sums_of,
)
from bipclust_spark.clustering.kernels.blockwise.superstep import Measure, step
from bipclust_spark.graph.model import rows_of


class LocalBlocks:
    """`members` lists the units of each block. Labels are one array over all units."""

    def __init__(self, dose_weights, exposure_weights, members, clusters):
        self.dose_weights, self.exposure_weights, self.clusters, self.steps = (
            dose_weights,
            exposure_weights,
            clusters,
            0,
        )
        self.pack(members)

    def repack(self, labels):
        line = np.concatenate([block.positions for block in self.blocks])
        line = line[np.argsort(labels[line], kind="stable")]
        load = np.cumsum(np.diff(self.dose_weights.indptr)[line] + 1) - 1
        block = load * len(self.blocks) // (load[-1] + 1)
        self.pack([line[block == number] for number in np.unique(block)])
        return labels

    def pack(self, members):
        dose_weights, exposure_weights = self.dose_weights, self.exposure_weights
        keys = np.random.default_rng(0).integers(-(2**63), 2**63, dose_weights.shape[1])
        self.blocks = []
        for units in members:
            a, b = dose_weights[units, :], exposure_weights[units, :]
            edges = BlockEdges(units[rows_of(a)], keys[a.indices], a.data, b.data)
            self.blocks.append(
                block_of(edges, units, np.ones(len(units)), len(units), len(members))
            )

    def shards(self, labels):
        shards = defaultdict(dict)
        for number, block in enumerate(self.blocks):
            for shard, sums in sums_of(block, labels[block.positions], self.clusters).items():
                shards[shard][number] = sums
        return shards.values()

    def internal_weight(self, labels):
        return sum(internal_weight_in(list(received.values())) for received in self.shards(labels))

    def external(self, labels):
        replies = defaultdict(list)
        for received in self.shards(labels):
            for number, reply in zip(received, exchange(list(received.values())), strict=True):
                replies[number].append(reply)
        return replies

    def step(self, labels, instruction):
        self.steps += not isinstance(instruction, Measure)
        external, moved, stats = self.external(labels), labels.copy(), {}
        for number, block in enumerate(self.blocks):
            moved[block.positions], stats[number] = step(
                number, block, labels[block.positions], external[number], instruction, self.clusters
            )
        return moved, stats

    def release(self, labels):
        pass
