"""The search for the optimum of every member of a batch."""
