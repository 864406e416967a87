"""The unit-item graph on Spark: edges, shares, fold, leak and exposure."""
