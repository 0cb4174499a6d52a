"""Linear algebra: the sparsity of the random effects, and block elimination."""
