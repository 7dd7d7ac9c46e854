"""Observations that come one to a row."""
