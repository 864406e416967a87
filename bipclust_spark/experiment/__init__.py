"""Arms, plans, estimators and diagnostics."""
