"""One step of the filter, on plain arrays."""
