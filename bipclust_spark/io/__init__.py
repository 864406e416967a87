"""Tables in and results out. Nothing else touches storage."""
