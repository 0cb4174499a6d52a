"""Do terms differ from zero, or from each other? Contrasts and joint tests."""
