"""A folder of simulated recordings, with their truth and the manifest that `data=recorded` reads."""

import csv
import io
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from scipy.io import wavfile

from fpcg_ml.atomic import atomic_path, write_text
from fpcg_ml.errors import FpcgError
from fpcg_ml.recording import Recording
from fpcg_ml.simulate.writers import WRITERS

_META_COLUMNS = ("origin", "week", "snr_db", "rhythm")
_COLUMNS = [
    *("file", "subject", "sensor", "abdominal", "thoracic"),
    *_META_COLUMNS,
    *("fetal", "beats", "maternal_beats", "events", "breathing_per_min", "t_qrs"),
]


def write_folder(recordings: Iterable[Recording], folder: Path, file_format: str) -> Iterator[dict[str, str]]:
    """Write the recordings, and yield the manifest row of each. Earlier ones of other names stay listed."""
    manifest = folder / "manifest.csv"
    rows, has_new_rows = _earlier_rows(manifest), False
    try:
        for recording in recordings:
            rows[recording.name] = _write_recording(recording, folder, file_format)
            has_new_rows = True
            yield rows[recording.name]
    finally:
        if has_new_rows:
            text = io.StringIO()
            table = csv.DictWriter(text, _COLUMNS, lineterminator="\n")
            table.writeheader()
            table.writerows(rows.values())
            write_text(manifest, text.getvalue())


def _earlier_rows(manifest: Path) -> dict[str, dict[str, str]]:
    if not manifest.exists():
        return {}
    try:
        with manifest.open(encoding="utf-8-sig", newline="") as file:
            table = csv.DictReader(file)
            rows = list(table) if table.fieldnames == _COLUMNS else None
    except (UnicodeDecodeError, csv.Error):
        rows = None
    if rows is None or any(None in row for row in rows):
        raise FpcgError(f"{manifest} is not one that 'fpcg simulate' wrote. Choose another --out.")
    return {str(Path(row["file"]).with_suffix("")): row for row in rows if row["file"]}


def _write_recording(recording: Recording, folder: Path, file_format: str) -> dict[str, str]:
    layout, truth = recording.layout, recording.truth
    suffix, write = WRITERS[file_format]
    row = {
        "file": recording.name + suffix,
        "subject": recording.subject,
        "sensor": layout.sensor,
        "abdominal": ",".join(str(channel + 1) for channel in layout.abdominal),
        "thoracic": ",".join(str(channel + 1) for channel in layout.thoracic),
        "breathing_per_min": "" if truth.breathing_per_min is None else f"{truth.breathing_per_min:.3f}",
        "t_qrs": "" if truth.t_qrs is None else f"{truth.t_qrs:.4f}",
        "events": f"truth/{recording.name}.events.csv",
    } | {key: str(recording.meta.get(key, "")) for key in _META_COLUMNS}
    with atomic_path(folder / row["file"]) as path:
        write(recording, path)
    if truth.fetal is not None:
        row["fetal"] = f"truth/{recording.name}.fetal.wav"
        with atomic_path(folder / row["fetal"]) as path:
            wavfile.write(path, round(layout.fs), truth.fetal.astype(np.float32))
    for column, beats_s in (("beats", truth.beats_s), ("maternal_beats", truth.maternal_beats_s)):
        if beats_s is not None:
            row[column] = f"truth/{recording.name}.{column}.csv"
            write_text(folder / row[column], "time_s\n" + "".join(f"{time_s:.4f}\n" for time_s in beats_s))
    events = (f"{e.kind},{e.start_s:.2f},{e.end_s:.2f},{e.amplitude_bpm:.1f}\n" for e in truth.events)
    write_text(folder / row["events"], "kind,start_s,end_s,amplitude_bpm\n" + "".join(events))
    return row
