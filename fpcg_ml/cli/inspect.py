"""`fpcg inspect`: show the blocks and channels of a file."""

import argparse
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fpcg_ml.cli.input_options import add_raw_options

if TYPE_CHECKING:
    from fpcg_ml.formats.source import Block

_SHOWN_BLOCKS = 20


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="fpcg inspect", description="Show the blocks and channels of a recording."
    )
    parser.add_argument(
        "file", type=Path, help="a recording in any supported format, or a WFDB record's name"
    )
    parser.add_argument("--json", action="store_true", help="print JSON; notes still go to standard error")
    parser.add_argument(
        "--fs", type=float, metavar="HZ", help="sampling rate of channels for which the file has none"
    )
    add_raw_options(parser)
    arguments = parser.parse_args(argv)
    if arguments.fs is not None and not 0 < arguments.fs < float("inf"):
        parser.error("--fs must be a positive number of Hz")

    from tqdm import tqdm

    from fpcg_ml.formats.detect import blaming, open_source
    from fpcg_ml.formats.summary import summarize_block

    source = open_source(arguments.file, arguments.pcm, arguments.channels)
    blocks = source.blocks if arguments.json else source.blocks[:_SHOWN_BLOCKS]
    with (
        blaming(arguments.file),
        tqdm(unit=" values", unit_scale=True, delay=2, leave=False, disable=None) as bar,
    ):
        summaries = [summarize_block(block, bar.update) for block in blocks]
    for channel in (channel for channels in summaries for channel in channels):
        channel["fs"] = channel["fs"] or arguments.fs
    if arguments.json:
        print(
            json.dumps(
                {"format": source.format, "blocks": [{"channels": found} for found in summaries]}, indent=2
            )
        )
    else:
        print(f"{arguments.file}: {source.format}")
        for number, (block, channels) in enumerate(zip(blocks, summaries, strict=True), 1):
            title = f"\nblock {number} {_printable(block.name)}".rstrip() if len(source.blocks) > 1 else ""
            print(title, _table(block, channels), sep="\n")
        if len(blocks) < len(source.blocks):
            print(f"\n{len(source.blocks) - len(blocks)} more blocks follow; --json lists them all.")
        if any(channel["samples"] and not channel["fs"] for channels in summaries for channel in channels):
            source.notes.append(
                "The file does not state the rate of every channel. 'fpcg analyze' needs --fs for those."
            )
    for note in source.notes:
        print(f"note: {_printable(note)}", file=sys.stderr)
    return 0


def _printable(text: str) -> str:
    """Names come from the file, and must not steer the terminal."""
    return "".join(character if character.isprintable() else "?" for character in text)


def _table(block: "Block", channels: list[dict[str, Any]]) -> str:
    rows, number = [["#", "name", "unit", "Hz", "seconds", "samples", "missing", "first", "mean"]], 0
    for listed, channel in zip(block.channels, channels, strict=True):
        number += not listed.is_time
        seconds = channel["samples"] / channel["fs"] if channel["fs"] else None
        values = [channel["name"], channel["unit"], channel["fs"], seconds]
        values += [channel[key] for key in ("samples", "missing", "first", "mean")]
        cells = [
            "-" if v is None else f"{v:.6g}" if isinstance(v, float) else _printable(str(v)) for v in values
        ]
        rows.append(["-" if listed.is_time else str(number), *cells])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(widths[at]) if at in (1, 2) else cell.rjust(widths[at]) for at, cell in enumerate(row)
        )
        for row in rows
    )
