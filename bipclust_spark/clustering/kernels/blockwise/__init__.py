"""Refine the clustering of a graph that is split into blocks.

A *block* is the part of the graph that one Spark task holds. It is not a cluster: the units of a
block may belong to many clusters.
"""
