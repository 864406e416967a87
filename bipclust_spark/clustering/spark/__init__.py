"""The algorithm of Appendix H as Spark stages, for a graph too large for one process."""
