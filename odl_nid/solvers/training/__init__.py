"""Fitting the numbers of a learned series, with no training library."""
