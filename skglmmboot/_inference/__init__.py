"""From a model fitted on all the data to the uncertainty of what it says."""
