"""The warnings of a single fit, a file for each cause."""
