"""The system's limit on open files, of which each stream takes a socket, and a log if it is recorded."""

import sys
from contextlib import suppress

_WANTED = (1 << 16, 10_240, 4096, 1024)
"""macOS calls its ceiling unlimited, and refuses more than the second."""


def raise_open_files_limit() -> int:
    """Raise the limit as far as this process may, and return it."""
    if sys.platform == "win32":
        return 8192  # of the C library, for the logs; sockets have none
    import resource

    soft, hard = (
        _WANTED[0] if limit == resource.RLIM_INFINITY else limit
        for limit in resource.getrlimit(resource.RLIMIT_NOFILE)
    )
    for wanted in (min(hard, each) for each in _WANTED):
        if wanted > soft:
            with suppress(ValueError, OSError):
                resource.setrlimit(
                    resource.RLIMIT_NOFILE, (wanted, resource.getrlimit(resource.RLIMIT_NOFILE)[1])
                )
                return wanted
    return soft
