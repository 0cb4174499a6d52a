"""A regressor as the nonlinear part of the model, fitted out of fold."""
