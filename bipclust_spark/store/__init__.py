"""Result folders, their leases and the scratch space of a run."""
