"""What the training rows say of each level: its likelihood, mode and posterior."""
