"""The distribution of a new observation: its quantiles, draws and residuals."""
