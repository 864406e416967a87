"""The rule that gives a cluster to a unit that the design has never seen."""
