"""How many edges one process may hold, and what that allows each stage on Spark."""

from __future__ import annotations

import re
from dataclasses import dataclass

from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from bipclust_spark.clustering.kernels.blockwise.rounds import Schedule
from bipclust_spark.session import machine_memory

# Bytes an edge, with room to spare: in Python for the whole search, in the JVM for the collect.
_PYTHON_BYTES, _JVM_BYTES = 1024, 256
_MOST_EDGES = 2**24
_UNITS = {"k": 2**10, "m": 2**20, "": 2**20, "g": 2**30, "t": 2**40}

# Below this nothing is saved, and above it a block would outgrow a Python worker's gigabyte.
_LEAST_EDGES, _MOST_BLOCK_EDGES = 1_000, 1_000_000
_SAMPLED_PAIRS, _PARTNERS = 4_000_000, (2, 16)
_EDGES_A_TOP_NODE, _ENOUGH_TOP_NODES = 16, 100_000
# The least and the most steps of annealing, and the edges that a small graph may spend on more.
_STEPS = {"fast": (4, 10), "default": (15, 120), "best": (45, 300)}
_EDGE_STEPS = {"fast": 8_000_000, "default": 60_000_000, "best": 300_000_000}
_TOLERANCE = {"fast": 0.0, "default": 0.004, "best": 0.001}
_STEPS_A_ROUND = 15
_EDGES_A_MESSAGE = 500  # what a message costs, in time


@dataclass(frozen=True)
class Budget:
    """The sizes of the stages. They follow the graph and `task_edges`, never the machines."""

    task_edges: int
    units: int
    edges: int
    clusters: int

    @property
    def load(self) -> int:
        return self.units + self.edges

    @property
    def held_edges(self) -> int:
        return max(self.task_edges, _LEAST_EDGES)

    @property
    def block_edges(self) -> int:
        return min(self.held_edges, _MOST_BLOCK_EDGES)

    @property
    def partners(self) -> int:
        """A small graph can afford a richer sample of its fold."""
        return _within(_SAMPLED_PAIRS // self.edges, _PARTNERS)

    @property
    def top_nodes(self) -> int:
        enough = max(_ENOUGH_TOP_NODES, 16 * self.clusters)
        return min(self.held_edges // _EDGES_A_TOP_NODE, enough)

    @property
    def largest_node(self) -> int:
        """A fraction of a cluster, unless the top level would then be too large."""
        return max(self.units // self.clusters // 4, 4 * -(-self.units // self.top_nodes))

    def schedule(self, effort: str, blocks: int) -> Schedule:
        cost = self.load + _EDGES_A_MESSAGE * blocks**2
        steps = _within(_EDGE_STEPS[effort] // cost, _STEPS[effort])
        # Each step synchronizes the blocks, and a few blocks need only a few steps.
        each = min(steps, _STEPS_A_ROUND, 2 * blocks)
        return Schedule(
            steps // min(steps, _STEPS_A_ROUND), each, _TOLERANCE[effort], effort != "fast"
        )


def _within(value: int, limits: tuple[int, int]) -> int:
    return min(max(value, limits[0]), limits[1])


def task_edges_of(spark: SparkSession, asked: int | None = None) -> int:
    """What was asked for, else what fits the driver: a power of two, so similar machines agree."""
    if asked:
        return asked
    fits = min(machine_memory() // _PYTHON_BYTES, _heap(spark) // _JVM_BYTES, _MOST_EDGES)
    return 1 << (max(fits, 1).bit_length() - 1)


def _heap(spark: SparkSession) -> int:
    try:
        setting = spark.conf.get("spark.driver.memory", None) or ""
    except PySparkException:  # A serverless session does not say.
        setting = ""
    size = re.fullmatch(r"(\d+)([kmgt]?)b?", setting.strip().lower())
    return int(size[1]) * _UNITS[size[2]] if size else _UNITS["g"]
