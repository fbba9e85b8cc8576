"""Explains the pause of a first run, in which Numba compiles the kernels."""

import sys
from functools import cache


@cache
def announce_compiling() -> None:
    """From now on, tell a terminal once when a kernel is not in the cache."""
    from numba.core import event

    class Announcer(event.Listener):
        is_told = False

        def on_start(self, _: event.Event) -> None:
            if not self.is_told and sys.stderr.isatty():
                self.is_told = True
                print(
                    "Compiling kernels. This takes up to a minute, and only the first time.", file=sys.stderr
                )

        def on_end(self, _: event.Event) -> None:
            pass

    event.register("numba:compile", Announcer())
