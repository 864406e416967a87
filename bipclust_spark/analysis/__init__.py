"""From outcomes to effects. Spark reduces rows to sums by cluster, and NumPy does the rest."""
