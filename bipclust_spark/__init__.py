"""Cluster-randomized designs for one-sided bipartite experiments."""
