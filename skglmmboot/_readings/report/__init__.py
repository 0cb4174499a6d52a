"""What was found? The report, and its tables of variances."""
