"""Measurements of speed and skill. Run them with ``make bench`` or ``python -m benchmarks NAME...``."""
