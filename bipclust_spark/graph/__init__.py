"""The unit-item graph on Spark: its edges, their normalization, the fold, and the leak."""
