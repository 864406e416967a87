"""Limits that several layers enforce. Those of one reader or one command stand beside it."""

# The driver holds a few numbers a cluster.
MAX_CLUSTERS = 1_000_000
MAX_SEED = 2**63 - 1
