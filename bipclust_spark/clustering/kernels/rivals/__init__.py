"""The designs that the paper compares its own with."""
