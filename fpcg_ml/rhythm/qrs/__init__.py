"""QRS detection, for the mother and for the fetus."""
