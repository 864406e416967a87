"""Which clusters get which arm, and the law of that draw."""
