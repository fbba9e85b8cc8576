# Nothing is fitted, and every recording is scored.
kind: test_only
