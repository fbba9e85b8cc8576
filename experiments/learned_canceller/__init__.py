"""Trains and evaluates the learned canceller: see docs/models/learned_canceller.md."""
