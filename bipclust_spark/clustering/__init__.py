"""Balanced partitioning of the folded graph (Appendix H of the paper), in memory or on Spark."""
