"""Scores of forecasts against observations."""
