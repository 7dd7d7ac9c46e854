"""Multi-model ensemble Kalman filtering for xarray."""
