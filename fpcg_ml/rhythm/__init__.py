"""Beats, rates, signal quality and what is read from them."""
