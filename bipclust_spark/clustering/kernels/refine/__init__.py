"""Move and swap nodes between clusters, within the bounds on their sizes."""
