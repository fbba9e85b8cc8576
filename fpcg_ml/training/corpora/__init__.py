"""The generated scenes and mixtures that the shipped models learn from."""
