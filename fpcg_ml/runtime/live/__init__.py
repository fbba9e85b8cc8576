"""What `fpcg stream` and the daemon share: channel roles, chunks, the model and events."""

DEFAULT_MODEL = "default"
"""In place of a bundle: the best shipped method for each stream's channels."""
