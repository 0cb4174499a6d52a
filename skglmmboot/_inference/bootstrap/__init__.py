"""The block bootstrap: its settings, record, intervals and diagnostics."""
