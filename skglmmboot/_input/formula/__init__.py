"""Formulas: lme4's random terms, around a fixed part that is formulaic's."""
