"""How a daemon is set up."""

from dataclasses import dataclass, field
from pathlib import Path

from fpcg_ml.runtime.live import DEFAULT_MODEL

DEFAULT_PORT = 8765


@dataclass(frozen=True)
class Settings:
    """The options of `fpcg serve`."""

    bundle: str = DEFAULT_MODEL
    host: str = "127.0.0.1"
    port: int = DEFAULT_PORT
    token: str | None = field(default=None, repr=False)
    tls_cert: Path | None = None
    tls_key: Path | None = None
    allowed_hosts: tuple[str, ...] = ()
    allowed_origins: tuple[str, ...] = ()
    record_dir: Path | None = None
    workers: int | None = None
    """The most processes that compute. None means one a core, and 0 computes in the daemon's own."""
    max_streams: int = 1024
    max_viewers: int = 32
    timeout_s: float = 60.0
    """A stream with no frame for this long ends, whether or not its client is connected."""
    stale_s: float = 2.0
    """A stream whose next frame is this much overdue shows no rate."""
    late_s: float = 1.0
    """A stream that the daemon has put this far behind is late, and shows no rate."""
    patience_s: float = 10.0
    """How long a client may take to say hello, and a viewer to read an update."""
    drain_s: float = 2.0
