"""Coordinates, distances and localisation."""
