"""`fpcg stream`: a file or raw PCM through a bundle, with JSON lines out."""

import argparse
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING

from fpcg_ml.cli._compiling import announce_compiling
from fpcg_ml.cli._streaming import BUNDLE_HELP, positive, print_events, print_notes
from fpcg_ml.cli.input_options import add_input_options, open_from_arguments
from fpcg_ml.errors import FpcgError

if TYPE_CHECKING:
    import numpy as np

    from fpcg_ml.recording import Layout

_READ_BYTES = 1 << 16


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="fpcg stream",
        description="Pass a recording through the streaming pipeline, and print its events as JSON lines.",
        epilog="example: arecord -t raw -f S16_LE -r 8000 | fpcg stream default - --fs 8000",
    )
    parser.add_argument("bundle", metavar="BUNDLE", help=BUNDLE_HELP)
    parser.add_argument("file", metavar="FILE", help="a recording, or - for raw PCM on standard input")
    parser.add_argument(
        "--chunk", type=positive(int), metavar="N", help="samples in a chunk; the results do not depend on it"
    )
    add_input_options(parser)
    parser.set_defaults(sensor=None)
    arguments = parser.parse_args(argv)

    from fpcg_ml.runtime.live.chunking import rechunk
    from fpcg_ml.runtime.live.events import EventWriter
    from fpcg_ml.runtime.live.model_source import ModelSource

    announce_compiling()
    model = ModelSource(arguments.bundle)
    if model.bundle or arguments.file == "-":
        arguments.sensor = arguments.sensor or model.sensor
    if arguments.file == "-":
        layout, notes = _pipe_layout(arguments, model.layout)
        chunks = _pipe_chunks(arguments.pcm or "int16", len(layout.names), notes)
    else:
        source = open_from_arguments(arguments.file, arguments)
        layout, notes, chunks = source.layout, source.notes, source.chunks()
    print_notes(notes)
    told, writer = len(notes), EventWriter()
    if arguments.chunk:
        chunks = rechunk(chunks, arguments.chunk)
    try:
        stream = model.pipeline_for(layout).start(layout)
        latest = {
            "type": "status",
            "time_s": 0.0,
            "model": model.label,
            "mother_checked": stream.mother_checked,
        }
        status, samples = [latest], 0
        for chunk in chunks:
            events, samples = writer.events(stream.push(chunk)), samples + chunk.shape[1]
            if stream.mother_checked != latest["mother_checked"]:
                latest = latest | {"time_s": samples / layout.fs, "mother_checked": stream.mother_checked}
                events.append(latest)
            # Input that is refused at once gets no status line.
            print_events(status + events)
            status = []
        print_events(status + writer.events(stream.finish()))
    except (FpcgError, OSError):
        raise
    except Exception as error:  # A bundle may hold settings, or a user's stage, that fail only on a signal.
        raise FpcgError(
            f"The pipeline of {model.label} failed with {type(error).__name__}: {error}. "
            "Set FPCG_DEBUG=1 to see where."
        ) from error
    print_notes(notes[told:])
    return 0


def _pipe_layout(arguments: argparse.Namespace, trained: "Layout | None") -> tuple["Layout", list[str]]:
    from fpcg_ml.formats.source import MAX_CHANNELS
    from fpcg_ml.runtime.live.layout import live_layout

    channels = 1 if arguments.channels is None else arguments.channels
    if arguments.fs is None:
        raise FpcgError("Raw PCM does not state its sampling rate. Give it in Hz with --fs.")
    if not 1 <= channels <= MAX_CHANNELS:
        raise FpcgError(f"--channels must be between 1 and {MAX_CHANNELS}, not {channels}.")
    print_notes([f"Reading {channels} channel(s) of {arguments.pcm or 'int16'} (see --channels and --pcm)."])
    return live_layout(
        channels, arguments.fs, arguments.sensor, arguments.abdominal, arguments.thoracic, trained
    )


def _pipe_chunks(pcm: str, channels: int, notes: list[str]) -> Iterator["np.ndarray"]:
    """Whatever has arrived, without waiting for a buffer to fill."""
    from fpcg_ml.formats.pcm import decode_pcm, sample_bytes

    size, stdin = channels * sample_bytes(pcm), sys.stdin.buffer
    held = stdin.read(12)
    if held[:4] in (b"RIFF", b"RF64") and held[8:] == b"WAVE":
        raise FpcgError(
            "Standard input is a WAV file, not raw PCM. Name the file, or add `-t raw` to arecord or sox."
        )
    if len(held) < min(size, 12):
        raise FpcgError("No samples came on standard input. Check the program that feeds it.")
    while True:
        whole = len(held) - len(held) % size
        yield decode_pcm(held[:whole], pcm, channels).copy(order="C")
        arrived = stdin.read1(_READ_BYTES)  # type: ignore[union-attr]
        held = held[whole:] + arrived
        if not arrived:
            break
    if held:
        notes.append(
            f"The last {len(held)} byte(s) are no whole sample: it is cut off, or not {channels} x {pcm}."
        )
