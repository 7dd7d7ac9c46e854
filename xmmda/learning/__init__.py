"""Bias, model error, weights and inflation, learned from innovations."""
