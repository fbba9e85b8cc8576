"""`fpcg serve`: the streaming daemon and its live page."""

import argparse
import gc
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from fpcg_ml.cli._streaming import BUNDLE_HELP, add_token_option, positive, print_notes, read_token
from fpcg_ml.runtime.daemon.settings import Settings

if TYPE_CHECKING:
    from fpcg_ml.runtime.daemon.server import Daemon

_SLOW_START_S = 5.0
_COMPILING = "Still starting. The first time, compiling the kernels takes up to a minute."


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be a whole number from 0, not {text}")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fpcg serve",
        description="Serve a bundle to many WebSocket streams, with a live page. It reloads the bundle "
        "when the file changes or on SIGHUP, and drains on SIGTERM.",
    )
    parser.add_argument("bundle", metavar="BUNDLE", help=BUNDLE_HELP)
    parser.add_argument(
        "--port", type=int, default=Settings.port, help="0 takes a free one (default %(default)s)"
    )
    parser.add_argument(
        "--record", type=Path, metavar="DIR", help="log each stream's samples and events here"
    )
    parser.add_argument(
        "--workers",
        type=_count,
        metavar="N",
        help="the most processes that compute (default: one a core); 0 computes in the daemon's own",
    )
    parser.add_argument(
        "--max-streams",
        type=positive(int),
        default=Settings.max_streams,
        metavar="N",
        help="it takes fewer if it cannot keep them on time (default %(default)s)",
    )
    parser.add_argument(
        "--timeout",
        type=positive(float),
        default=Settings.timeout_s,
        metavar="S",
        help="seconds without a frame after which a stream ends and cannot resume (default %(default)g)",
    )
    network = parser.add_argument_group("serving a network")
    network.add_argument(
        "--host", default=Settings.host, help="any but loopback needs a token (default %(default)s)"
    )
    add_token_option(network)
    network.add_argument(
        "--tls-cert", type=Path, metavar="PEM", help="serve https and wss with this certificate"
    )
    network.add_argument("--tls-key", type=Path, metavar="PEM", help="its key, if that is in another file")
    network.add_argument(
        "--allow-host", action="append", default=[], metavar="NAME", help="a host name that clients may use"
    )
    network.add_argument(
        "--allow-origin",
        action="append",
        default=[],
        metavar="URL",
        help="another site whose pages may connect",
    )
    return parser


def main(argv: list[str]) -> int:
    arguments = _parser().parse_args(argv)

    import logging

    from fpcg_ml.runtime.daemon import event_loop
    from fpcg_ml.runtime.daemon.server import Daemon

    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("fpcg_ml").setLevel(logging.INFO)
    settings = Settings(
        bundle=arguments.bundle,
        host=arguments.host,
        port=arguments.port,
        token=read_token(arguments),
        tls_cert=arguments.tls_cert,
        tls_key=arguments.tls_key,
        allowed_hosts=tuple(arguments.allow_host),
        allowed_origins=tuple(arguments.allow_origin),
        record_dir=arguments.record,
        workers=arguments.workers,
        max_streams=arguments.max_streams,
        timeout_s=arguments.timeout,
    )
    daemon = Daemon(settings)
    # A full collection over the libraries' objects would stall every stream for tens of milliseconds.
    gc.freeze()
    # Steps that wait for a worker pass the usual threshold all the time, and none of them is garbage.
    gc.set_threshold(20_000)
    event_loop.run(_serve(daemon))
    return 0


async def _serve(daemon: "Daemon") -> None:
    import asyncio

    loop = asyncio.get_running_loop()
    notice = loop.call_later(_SLOW_START_S, print_notes, [_COMPILING] if sys.stderr.isatty() else [])
    url = await daemon.start()
    notice.cancel()
    received: asyncio.Queue[int] = asyncio.Queue()
    for name in ("SIGTERM", "SIGINT", "SIGHUP"):
        if hasattr(signal, name):
            signal.signal(
                getattr(signal, name),
                lambda number, _: loop.call_soon_threadsafe(received.put_nowait, number),
            )
    print(f"Serving {daemon.hub.model.label} at {url}", flush=True)
    while await received.get() not in (signal.SIGTERM, signal.SIGINT):
        await daemon.hub.reload()
    await daemon.stop()
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
