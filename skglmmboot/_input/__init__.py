"""What users pass: frames, labels and formulas, read once into typed columns."""
