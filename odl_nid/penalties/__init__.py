"""Scalar curves p, φ and ψ on NumPy arrays."""
