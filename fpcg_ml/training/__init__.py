"""Fitting a torch module to recordings, and turning it into a stage."""
