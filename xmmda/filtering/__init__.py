"""The steps of the filter, and the loops that run them."""
