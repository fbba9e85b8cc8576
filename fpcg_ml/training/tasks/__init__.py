"""What each kind of module learns from, and how it becomes a stage."""
