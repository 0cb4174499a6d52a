"""The distribution of a new observation, for its quantiles and for draws of it."""
