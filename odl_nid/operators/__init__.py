"""Linear ODL operators with exact adjoints, and their compiled kernels."""
