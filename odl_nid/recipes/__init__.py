"""Choosing noise level, weights, thresholds, schedule and grid from the data."""
