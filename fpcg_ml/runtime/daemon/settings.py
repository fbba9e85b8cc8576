"""How a daemon is set up."""

from dataclasses import dataclass, field
from pathlib import Path

DEFAULT_PORT = 8765


@dataclass(frozen=True)
class Settings:
    """The options of `fpcg serve`."""

    bundle: str = "default"
    host: str = "127.0.0.1"
    port: int = DEFAULT_PORT
    token: str | None = field(default=None, repr=False)
    tls_cert: Path | None = None
    tls_key: Path | None = None
    allowed_hosts: tuple[str, ...] = ()
    allowed_origins: tuple[str, ...] = ()
    record_dir: Path | None = None
    max_streams: int = 256
    max_viewers: int = 32
    timeout_s: float = 60.0
    """A stream with no frame for this long ends, whether or not its client is connected."""
    stale_s: float = 2.0
    """A stream whose next frame is this much overdue shows no rate."""
    patience_s: float = 10.0
    """How long a client may take to say hello, and a viewer to read an update."""
    drain_s: float = 2.0
