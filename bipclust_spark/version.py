"""The release, and the layout of the files that it stores."""

VERSION = "0.1.0"

# Raised only when a stored key changes its meaning. Every earlier format must still open.
FORMAT_VERSION = 1
