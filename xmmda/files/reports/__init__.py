"""Observations as assimilation systems hold them: a row for each, with its own error and flag."""
