"""The daily job: what has arrived, what can be learned from it, and the way back. Start at ``job.py``."""
