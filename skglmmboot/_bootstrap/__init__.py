"""The meta-estimator: resampling plans, running them, and inference from the draws."""
