"""Pages and terminal text from finished results."""
