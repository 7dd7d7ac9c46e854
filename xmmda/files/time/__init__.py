"""Calendars, time units, and the axes of forecasts."""
