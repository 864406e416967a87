"""Refine a graph that is split into blocks, which Spark tasks work on at once."""
