"""Safe use of the disk: atomic replacement, and the NetCDF library under one lock."""
