"""From the regressor's parameters and data to the solver's optimum."""
