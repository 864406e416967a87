"""Blocks in a dictionary: the rounds of swaps without Spark."""

from collections import defaultdict

import numpy as np

from bipclust_spark.clustering.kernels.blockwise.blocks import (
    Pins,
    block_of,
    exchange,
    kept_in,
    sums_of,
)
from bipclust_spark.clustering.kernels.blockwise.steps import Survey, step
from bipclust_spark.graph.model import rows_of


class LocalBlocks:
    """`members` lists the units of each block. Labels are one array over all units."""

    def __init__(self, dose, exposure, members, clusters):
        self.dose, self.exposure, self.clusters, self.steps = dose, exposure, clusters, 0
        self.pack(members)

    def regroup(self, labels):
        line = np.concatenate([block.positions for block in self.blocks])
        line = line[np.argsort(labels[line], kind="stable")]
        load = np.cumsum(np.diff(self.dose.indptr)[line] + 1) - 1
        block = load * len(self.blocks) // (load[-1] + 1)
        self.pack([line[block == number] for number in np.unique(block)])
        return labels

    def pack(self, members):
        dose, exposure = self.dose, self.exposure
        keys = np.random.default_rng(0).integers(-(2**63), 2**63, dose.shape[1])
        self.blocks = []
        for units in members:
            a, b = dose[units, :], exposure[units, :]
            pins = Pins(units[rows_of(a)], keys[a.indices], a.data, b.data)
            self.blocks.append(block_of(pins, units, np.ones(len(units)), len(units), len(members)))

    def shards(self, labels):
        shards = defaultdict(dict)
        for number, block in enumerate(self.blocks):
            for shard, sums in sums_of(block, labels[block.positions], self.clusters).items():
                shards[shard][number] = sums
        return shards.values()

    def kept(self, labels):
        return sum(kept_in(list(received.values())) for received in self.shards(labels))

    def outside(self, labels):
        answers = defaultdict(list)
        for received in self.shards(labels):
            for number, answer in zip(received, exchange(list(received.values())), strict=True):
                answers[number].append(answer)
        return answers

    def step(self, labels, order):
        self.steps += not isinstance(order, Survey)
        outside, moved, reports = self.outside(labels), labels.copy(), {}
        for number, block in enumerate(self.blocks):
            moved[block.positions], reports[number] = step(
                number, block, labels[block.positions], outside[number], order, self.clusters
            )
        return moved, reports

    def release(self, labels):
        pass
