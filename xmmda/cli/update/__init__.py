"""``xmmda update``: what has arrived, the runs that it makes up, and the job itself."""
