"""The scikit-learn face of the model: parameters, fitted attributes, prediction."""
