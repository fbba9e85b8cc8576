"""Rebuilds the learned beat detector and scores it on held-out women."""
