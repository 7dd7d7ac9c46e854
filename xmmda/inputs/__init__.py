"""Labels to arrays, once, and back."""
