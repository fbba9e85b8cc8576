"""Torch-free streaming stages of the trainable models, and their scaling and filtering."""
