"""From numbers and codes to the frozen problem that the solver takes."""
