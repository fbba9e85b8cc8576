"""Sugeno fuzzy systems in NumPy: what the ANFIS module and its streaming stage share."""
