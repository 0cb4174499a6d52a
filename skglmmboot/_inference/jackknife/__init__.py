"""The jackknife: how far leaving out each level moves the fit, and what follows."""
