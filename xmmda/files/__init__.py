"""Reading what users bring, and writing CF."""
