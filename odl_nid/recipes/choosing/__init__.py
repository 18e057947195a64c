"""Choosing a plan from the data."""
