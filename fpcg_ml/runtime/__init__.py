"""The pipeline, its bundle and the daemon."""
