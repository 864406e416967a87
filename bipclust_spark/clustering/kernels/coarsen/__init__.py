"""Merge nodes into a hierarchy, and find the first clusters."""
