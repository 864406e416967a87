"""Balanced clustering on Spark: affinity, line, segments and swaps."""
