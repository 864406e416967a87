"""The public functions: typed signatures and their documentation, over the commands."""
