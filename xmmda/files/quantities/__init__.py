"""What a variable is: its names and its units."""
