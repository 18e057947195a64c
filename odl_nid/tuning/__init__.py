"""Choosing the parameters of any functional, from the data or from examples."""
