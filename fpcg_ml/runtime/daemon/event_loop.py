"""The daemon's event loop: uvloop, whose sockets cost a third of asyncio's, wherever it exists."""

__all__ = ["run"]

try:
    from uvloop import run
except ImportError:  # Windows
    from asyncio import run  # type: ignore[assignment]
