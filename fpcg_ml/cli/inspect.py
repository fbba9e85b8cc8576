"""`fpcg inspect`: show the blocks and channels of a file, or what a run would load from a folder."""

import argparse
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fpcg_ml.cli.input_options import add_raw_options

if TYPE_CHECKING:
    from fpcg_ml.formats.source import Block
    from fpcg_ml.recording import Recording

_SHOWN_BLOCKS = 20
_FOLDER_FLAGS = ("sensor", "abdominal", "thoracic", "manifest")


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="fpcg inspect",
        description="Show the blocks and channels of a recording, or what a run would load from a folder.",
    )
    parser.add_argument(
        "file", type=Path, help="a recording in any supported format, a WFDB record's name, or a folder"
    )
    parser.add_argument("--json", action="store_true", help="print JSON; notes still go to standard error")
    parser.add_argument(
        "--fs", type=float, metavar="HZ", help="sampling rate, where the file has none or a wrong one"
    )
    add_raw_options(parser)
    group = parser.add_argument_group("for a folder, as data.NAME is for a run")
    group.add_argument(
        "--sensor", choices=("acoustic", "interferometer", "piezo", "ecg"), help="what made the recordings"
    )
    group.add_argument("--abdominal", metavar="CHANNELS", help="names or 1-based numbers, joined by commas")
    group.add_argument("--thoracic", metavar="CHANNELS", help="the same for the chest, or 'none'")
    group.add_argument("--manifest", metavar="FILE", help="default: manifest.csv in the folder")
    arguments = parser.parse_args(argv)
    if arguments.fs is not None and not 0 < arguments.fs < float("inf"):
        parser.error("--fs must be a positive number of Hz")
    is_folder = arguments.file.is_dir() and not Path(f"{arguments.file}.hea").is_file()
    for flag in ("pcm", "channels") if is_folder else _FOLDER_FLAGS:
        if getattr(arguments, flag) is not None:
            parser.error(f"--{flag} is for {'one file, or the manifest' if is_folder else 'a folder'}")
    return _show_folder(arguments) if is_folder else _show_file(arguments)


def _show_file(arguments: argparse.Namespace) -> int:
    from tqdm import tqdm

    from fpcg_ml.formats.detect import blaming, open_source
    from fpcg_ml.formats.source import add_note
    from fpcg_ml.formats.summary import summarize_block

    source = open_source(arguments.file, arguments.pcm, arguments.channels)
    blocks = source.blocks if arguments.json else source.blocks[:_SHOWN_BLOCKS]
    with (
        blaming(arguments.file),
        tqdm(unit=" values", unit_scale=True, delay=2, leave=False, disable=None) as bar,
    ):
        summaries = [summarize_block(block.at_rate(arguments.fs), bar.update) for block in blocks]
    for channel in (channel for channels in summaries for channel in channels):
        if arguments.fs and channel["fs"] not in (None, arguments.fs):
            add_note(
                source.notes, f"Using --fs {arguments.fs:g} Hz, although the file says {channel['fs']:g} Hz."
            )
        channel["fs"] = arguments.fs or channel["fs"]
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
            print(title, _channel_table(block, channels), sep="\n")
        if len(blocks) < len(source.blocks):
            print(f"\n{len(source.blocks) - len(blocks)} more blocks follow; --json lists them all.")
        if any(channel["samples"] and not channel["fs"] for channels in summaries for channel in channels):
            source.notes.append(
                "The file does not state the rate of every channel. 'fpcg analyze' needs --fs for those."
            )
    _print_notes(source.notes)
    return 0


def _show_folder(arguments: argparse.Namespace) -> int:
    from fpcg_ml.datasets.folder import Folder

    folder = Folder(arguments.file, **{flag: getattr(arguments, flag) for flag in (*_FOLDER_FLAGS, "fs")})
    records = [_facts(recording) for recording in folder.read()]
    women = len({record["woman"] for record in records})
    if arguments.json:
        passed_over = [{"file": name, "reason": reason} for name, reason in folder.passed_over.items()]
        found = {"records": records, "women": women, "failures": folder.failures, "passed_over": passed_over}
        print(json.dumps(found, indent=2))
    else:
        print(
            f"{arguments.file}: {len(records)} recording(s) of {women} {'woman' if women == 1 else 'women'}"
        )
        if records:
            shown = [key for key in records[0] if key != "notes" and any(r[key] is not None for r in records)]
            print("", _table([shown, *([record[key] for key in shown] for record in records)]), sep="\n")
        passed = [f"{name}: {reason}" for name, reason in folder.passed_over.items()]
        for title, lines in (("Cannot be read", folder.failures), ("Passed over", passed)):
            if lines:
                print(f"\n{title}:", *map(_printable, lines), sep="\n  ")
    names: dict[str, list[str]] = {}
    for record in records:
        for note in record["notes"]:
            names.setdefault(note, []).append(record["record"])
    notes = [f"{note} ({', '.join(of[:3])}{', ...' * (len(of) > 3)})" for note, of in names.items()]
    mixed = len(folder.sensors) > 1 and not arguments.sensor
    _print_notes(
        notes + folder.notes + ["A run takes one kind of sensor. Choose it with data.sensor."] * mixed
    )
    return 1 if folder.failures or not records else 0


def _facts(recording: "Recording") -> dict[str, Any]:
    from fpcg_ml.datasets.references import median_bpm

    layout, truth = recording.layout, recording.truth
    facts: dict[str, Any] = {
        "record": recording.name,
        "woman": recording.subject.removeprefix("recorded/"),
        "sensor": layout.sensor,
        "fs": layout.fs,
        "duration_s": round(recording.duration_s, 3),
        "abdominal": [layout.names[row] for row in layout.abdominal],
        "thoracic": [layout.names[row] for row in layout.thoracic],
    }
    for prefix, beats_s in (("", truth.beats_s), ("maternal_", truth.maternal_beats_s)):
        bpm = None if beats_s is None else median_bpm(beats_s)
        facts |= {
            f"{prefix}beats": None if beats_s is None else len(beats_s),
            f"{prefix}bpm": bpm and round(bpm, 1),
        }
    return facts | {
        "ctg_windows": None if truth.ctg is None else len(truth.ctg),
        "notes": recording.meta["notes"],
    }


def _print_notes(notes: list[str]) -> None:
    for note in notes:
        print(f"note: {_printable(note)}", file=sys.stderr)


def _printable(text: str) -> str:
    """Names come from the file, and must not steer the terminal."""
    return "".join(character if character.isprintable() else "?" for character in text)


def _channel_table(block: "Block", channels: list[dict[str, Any]]) -> str:
    rows: list[list[Any]] = [["#", "name", "unit", "Hz", "seconds", "samples", "missing", "first", "mean"]]
    number = 0
    for listed, channel in zip(block.channels, channels, strict=True):
        number += not listed.is_time
        seconds = channel["samples"] / channel["fs"] if channel["fs"] else None
        values = [
            None if listed.is_time else number,
            channel["name"],
            channel["unit"] or "-",
            channel["fs"],
            seconds,
        ]
        rows.append(values + [channel[key] for key in ("samples", "missing", "first", "mean")])
    return _table(rows)


def _table(rows: list[list[Any]]) -> str:
    """The first row is the header. Text goes to the left and numbers to the right."""

    def text(value: Any) -> str:
        if isinstance(value, list):
            value = ",".join(value) or None
        return (
            "-" if value is None else f"{value:.6g}" if isinstance(value, float) else _printable(str(value))
        )

    columns = []
    for column in zip(*rows, strict=True):
        cells = list(map(text, column))
        pad = str.ljust if isinstance(column[-1], str | list) else str.rjust
        width = max(map(len, cells))
        columns.append([pad(cell, width) for cell in cells])
    return "\n".join("  ".join(cells).rstrip() for cells in zip(*columns, strict=True))
