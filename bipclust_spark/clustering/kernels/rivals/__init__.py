"""The rival designs that the paper compares its own with (Sections 3.1 and 5)."""
