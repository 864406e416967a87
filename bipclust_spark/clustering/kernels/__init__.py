"""NumPy and Numba on a graph, or a block of one, in memory. Nothing here imports Spark."""
