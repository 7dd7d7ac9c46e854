"""Where a field is: its grid, its mask, and the axes that its winds are along."""
