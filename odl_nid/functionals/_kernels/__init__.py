"""Compiled passes over an image, which the functionals are built from."""
