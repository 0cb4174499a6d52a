"""Inference that trusts the model, and so needs no refits."""
