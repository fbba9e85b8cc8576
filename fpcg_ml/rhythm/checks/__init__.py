"""Checks on the beats of any detector: whose heart they are, and whether their rhythm is regular."""
