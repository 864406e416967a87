"""NumPy and Numba code for a graph, or a block of one, in memory. Nothing here imports Spark."""
