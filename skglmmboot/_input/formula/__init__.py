"""Formulas: from R's text to terms, and from their expressions to features."""
