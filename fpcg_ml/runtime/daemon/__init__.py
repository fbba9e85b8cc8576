"""The streaming daemon behind `fpcg serve`. docs/daemon.md gives its protocol."""
