"""`fpcg replay`: play a file to a daemon as if it were being recorded now."""

import argparse
import itertools
import time
from contextlib import suppress
from pathlib import Path

from fpcg_ml.cli._streaming import add_token_option, positive, print_events, print_notes, read_token
from fpcg_ml.cli.input_options import add_input_options, open_from_arguments
from fpcg_ml.runtime.daemon.settings import DEFAULT_PORT


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="fpcg replay",
        description="Play a recording to `fpcg serve` in real time, and print its events as JSON lines.",
    )
    parser.add_argument("file", metavar="FILE", type=Path)
    parser.add_argument(
        "--url", default=f"http://127.0.0.1:{DEFAULT_PORT}", help="the daemon (default %(default)s)"
    )
    parser.add_argument("--name", help="the stream's name (default: the file's)")
    parser.add_argument(
        "--speed",
        type=positive(float),
        default=1.0,
        metavar="X",
        help="times real time (default %(default)g)",
    )
    parser.add_argument(
        "--frame-ms",
        type=positive(float),
        default=100.0,
        metavar="MS",
        help="length of a frame (default %(default)g)",
    )
    parser.add_argument("--loop", action="store_true", help="start again at the end, until interrupted")
    parser.add_argument("--quiet", action="store_true", help="print no events")
    parser.add_argument("--ca-file", type=Path, metavar="PEM", help="trust this certificate")
    add_token_option(parser)
    add_input_options(parser)
    parser.set_defaults(sensor=None)
    arguments = parser.parse_args(argv)

    from fpcg_ml.runtime.client import Client
    from fpcg_ml.runtime.live.chunking import rechunk

    source = open_from_arguments(arguments.file, arguments)
    print_notes(source.notes)
    fs, name = source.layout.fs, arguments.name or arguments.file.stem[:100]
    rounds = itertools.count() if arguments.loop else range(1)
    frames = rechunk(
        (chunk for _ in rounds for chunk in source.chunks()), max(1, round(arguments.frame_ms * fs / 1000))
    )
    show = (lambda events: None) if arguments.quiet else print_events
    with Client(
        arguments.url, name, source.layout, token=read_token(arguments), ca_file=arguments.ca_file
    ) as client:
        print_notes([f"Playing {name!r} through {client.ready['model']}. Watch it at {arguments.url}"])
        due = time.monotonic()
        with suppress(KeyboardInterrupt):
            for frame in frames:
                due += frame.shape[1] / fs / arguments.speed
                time.sleep(max(0.0, due - time.monotonic()))
                show(client.send(frame))
        show(client.finish())
    return 0
