"""Numba recursions and their adjoints."""
