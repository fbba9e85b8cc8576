"""Fitting, evaluation, tracking and search."""
