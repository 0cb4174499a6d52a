"""What was found? The report, and its table of variances."""
