"""Where and when steps run: whole or in tiles, now or on Dask."""
