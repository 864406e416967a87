"""Delimited text in plain Python: from bytes to lines, to a layout, to rows."""
