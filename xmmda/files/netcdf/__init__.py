"""What NetCDF and Zarr files need beyond what xarray does for them."""
