"""New rows: their linear predictor, their expected outcome, and what they teach."""
