"""One cycle at a time, for models that run elsewhere."""
