"""Fitted state: how it is stored, replaced, and read from old pickles."""
