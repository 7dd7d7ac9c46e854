"""Sparse maps between grids, found from their coordinates."""
