"""Results as CF NetCDF or Zarr."""
