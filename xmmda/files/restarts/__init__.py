"""Restart files: a model's members, read as they are and written back with only their values changed."""
