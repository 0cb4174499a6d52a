"""The public methods that several estimators share."""
