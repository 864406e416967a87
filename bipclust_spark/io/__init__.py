"""Tables in: every format and spelling becomes a DataFrame of ids and numbers."""
