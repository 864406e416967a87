"""The files from which other systems serve a design's arms."""
