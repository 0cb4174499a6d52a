"""Refits on copies of the levels: which copies, the two ways to fit, and workers."""
