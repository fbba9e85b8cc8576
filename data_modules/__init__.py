"""Lightning data modules: where the recordings of a run come from."""
