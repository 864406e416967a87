"""Coarsen the graph into a hierarchy, and find initial clusters at its coarsest level."""
