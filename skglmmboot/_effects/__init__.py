"""The fit in the outcome's own units, with uncertainty from the stored replicates."""
