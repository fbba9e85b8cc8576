"""The flags that say how to read a recording, shared by the commands that take one."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fpcg_ml.formats import Input


def add_raw_options(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--pcm",
        metavar="TYPE",
        help="sample type of raw PCM: int16 (the default), int8, uint8, uint16, int24, int32, float32 or "
        "float64; add 'be' for big-endian",
    )
    parser.add_argument(
        "--channels", type=int, metavar="N", help="interleaved channels of raw PCM (default 1)"
    )


def add_input_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the recording")
    group.add_argument(
        "--sensor",
        choices=("acoustic", "interferometer", "piezo", "ecg"),
        help="what made the recording (default acoustic)",
    )
    group.add_argument(
        "--abdominal",
        metavar="CHANNELS",
        help="names or 1-based numbers, joined by commas; guessed where the names make it plain",
    )
    group.add_argument(
        "--thoracic", metavar="CHANNELS", help="the same for the chest; 'none' leaves them out"
    )
    group.add_argument(
        "--fs", type=float, metavar="HZ", help="sampling rate, where the file has none or a wrong one"
    )
    group.add_argument("--block", metavar="N", help="1-based number or name of the block, segment or group")
    add_raw_options(group)


def open_from_arguments(path: str | Path, arguments: argparse.Namespace) -> "Input":
    from fpcg_ml.formats import open_input

    return open_input(
        path,
        sensor=arguments.sensor,
        abdominal=arguments.abdominal,
        thoracic=arguments.thoracic,
        fs=arguments.fs,
        block=arguments.block,
        pcm=arguments.pcm,
        channels=arguments.channels,
    )
