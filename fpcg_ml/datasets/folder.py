"""A folder of the user's own recordings, with or without a manifest."""

import sys
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from tqdm import tqdm

from fpcg_ml.datasets.manifest import COLUMNS, FILES, Entry, find_manifest, read_manifest
from fpcg_ml.datasets.references import read_truth
from fpcg_ml.datasets.scan import files_under, reason_to_pass_over, scan, sidecars
from fpcg_ml.errors import FpcgError
from fpcg_ml.formats import read_recording
from fpcg_ml.formats.blocks import is_false_start, join, label, runs_of
from fpcg_ml.formats.detect import open_source
from fpcg_ml.formats.roles import Selector
from fpcg_ml.formats.shared_table import near_misses
from fpcg_ml.recording import Recording

_READER_OPTIONS = ("sensor", "abdominal", "thoracic", "fs", "block", "pcm", "channels")
_META = ("week", "snr_db", "split", "origin")
_SLOWEST_RECORDING_HZ = 20


def load_folder(
    root: str | Path,
    *,
    sensor: str | None = None,
    manifest: str | Path | None = None,
    abdominal: Selector = None,
    thoracic: Selector = None,
    fs: float | None = None,
    skip_bad: bool = False,
) -> list[Recording]:
    """The recordings that the manifest lists or, without one, all under `root`, with their truth.

    Args:
        root: The folder.
        sensor: What made the recordings. Those marked as another sensor's are left out.
        manifest: The table that lists them, if it is not `manifest.csv` in the folder.
        abdominal: Channel names or 1-based numbers, for all recordings. It overrides the manifest.
        thoracic: The same for the chest. `"none"` leaves the chest out.
        fs: The rate in Hz of all recordings. It overrides the manifest and the files.
        skip_bad: Go on without the files that cannot be read. Otherwise they are reported together.

    Example:
        >>> recordings = load_folder("lab", thoracic=1, abdominal=2)
        >>> recordings[0].signals.shape  # (channels, time)
    """
    folder = Folder(root, sensor=sensor, manifest=manifest, abdominal=abdominal, thoracic=thoracic, fs=fs)
    return list(folder.load(skip_bad))


class Folder:
    """What a folder holds. Reading it fills `failures`, and adds to `passed_over` and `notes`."""

    def __init__(
        self,
        root: str | Path,
        *,
        sensor: str | None = None,
        manifest: str | Path | None = None,
        **settings: Any,
    ) -> None:
        self.root = root = Path(root).expanduser()
        if not root.is_dir():
            raise FpcgError(f"{root} is not a folder. Set data.root to the folder that holds the recordings.")
        self.failures: list[str] = []
        self.notes: list[str] = []
        self.manifest = find_manifest(root) if manifest is None else Path(manifest).expanduser()
        if self.manifest is not None and not self.manifest.is_file():
            self.manifest = root / self.manifest
        files = files_under(root)
        found = scan(root, files) if self.manifest is None else read_manifest(self.manifest, root)
        self.sensors = sorted({entry.values.get("sensor", sensor or "acoustic") for entry in found})
        self._sensor = sensor
        others = {e.path for e in found if sensor and e.values.get("sensor", sensor) != sensor}
        given = {key: value for key, value in (settings | {"sensor": sensor}).items() if value is not None}
        self._entries = [
            self._completed(entry, given)
            for entry in found
            if not sensor or entry.values.get("sensor", sensor) == sensor
        ]
        used = {
            self.manifest,
            *(path for entry in self._entries for path in (entry.path, *_references(entry))),
        }
        # A manifest's own columns may name files too.
        used |= {root / cell for e in self._entries for cell in e.values.values() if isinstance(cell, str)}
        headers = {
            entry.path.with_suffix("")
            for entry in self._entries
            if entry.path.suffix == ".hea" or not entry.path.suffix
        }
        self.passed_over = {
            self._name(path): "another sensor's"
            if path in others
            else reason_to_pass_over(path, self.manifest is not None)
            for path in files
            if path not in used
            and not (path.suffix in (".hea", ".dat", ".mat") and path.with_suffix("") in headers)
        }
        if (
            not any("subject" in entry.values for entry in self._entries)
            and sum(not e.is_doubtful for e in self._entries) > 1
        ):
            self.notes.append(
                "No subjects are given, so each file counts as another woman. If not, add manifest.csv."
            )

    def load(self, skip_bad: bool = False) -> Iterator[Recording]:
        """Yield what a run takes, one recording at a time. Then raise what failed, or print the notes."""
        if self._sensor is None and len(self.sensors) > 1:
            raise FpcgError(
                f"{self.root} holds {' and '.join(self.sensors)} recordings. Choose one with data.sensor."
            )
        notes: Counter[str] = Counter()
        count = 0
        for recording in self.read():
            notes.update(recording.meta["notes"])
            count += 1
            yield recording
        if self.failures and not (skip_bad and count):
            raise FpcgError(
                f"{len(self.failures)} of {len(self.failures) + count} recordings cannot be read:\n  "
                + "\n  ".join(self.failures[:10])
                + "\nHere --fs, --abdominal and --thoracic are data.fs, data.abdominal and data.thoracic, or "
                "columns of manifest.csv. data.skip_bad=true goes on without these files."
            )
        if not count:
            others = f", only {' and '.join(self.sensors)} ones" if self.sensors and not self._entries else ""
            kind = f"{self._sensor} " if self._sensor else ""
            raise FpcgError(
                f"{self.root} holds no {kind}recordings{others}. 'fpcg inspect' lists what it does hold."
            )
        lines = [f"Skipped {failure}" for failure in self.failures]
        lines += [f"{note} ({times} of {count} recordings)" for note, times in notes.items()] + self.notes
        if names := list(self.passed_over):
            listed = ", ".join(names[:5]) + ", ..." * (len(names) > 5)
            lines.append(f"Passed over {len(names)} file(s): {listed}. 'fpcg inspect {self.root}' says why.")
        print("".join(f"note: {line}\n" for line in lines), end="", file=sys.stderr)

    def read(self) -> Iterator[Recording]:
        """Yield each recording that can be read."""
        by_stem = defaultdict(list)
        for entry in self._entries:
            by_stem[entry.path.stem].append(entry)
        unlisted = defaultdict(list)
        for name in self.passed_over:
            unlisted[Path(name).name].append(name)
        uses: Counter[str] = Counter()
        labelled: dict[tuple[Path, bytes], Entry] = {}
        for entry in tqdm(
            self._entries, desc=self.root.name, unit=" files", delay=2, leave=False, disable=None
        ):
            rivals = [e for e in by_stem[entry.path.stem] if e.path.parent != entry.path.parent]
            # Rows for day2/rec.wav are not those of rec.wav, even if the manifest leaves day2 out.
            deeper = [n for n in unlisted[entry.path.name] if n.endswith(f"/{self._name(entry.path)}")]
            namesakes = {
                path: [self._name(e.path) for e in rivals if path in _references(e)] + deeper
                for path in _references(entry)
            }
            try:
                recordings = self._recordings(entry, namesakes)
                self._check_labels_are_its_own(entry, recordings[0], labelled)
            except FpcgError as error:
                if entry.is_doubtful:
                    self.passed_over[self._name(entry.path)] = str(error).removeprefix(f"{entry.path}: ")
                else:
                    self.failures.append(str(error))
                continue
            for recording in recordings:
                # Files that differ only in their suffix, or one file with two sets of channels, get a number.
                uses[recording.name] += 1
                count = uses[recording.name]
                yield recording if count == 1 else replace(recording, name=f"{recording.name}~{count}")

    def _check_labels_are_its_own(
        self, entry: Entry, recording: Recording, labelled: dict[tuple[Path, bytes], Entry]
    ) -> None:
        """Two sensors on one woman may share their beats. `labelled` has the first user of each set."""
        path, beats_s = entry.values.get("beats"), recording.truth.beats_s
        if not isinstance(path, Path) or beats_s is None:
            return
        first = labelled.setdefault((path, beats_s.tobytes()), entry)
        if first.path != entry.path:
            one, other, table = map(self._name, (first.path, entry.path, path))
            shared = f"{one} and {other} get the same beats from {table}"
            if first.values.get("subject") != entry.values.get("subject") and "fetal" not in entry.values:
                raise FpcgError(f"{shared}, but are of two women. Give it a column 'file' that names each.")
            recording.meta["notes"].append(f"{shared}.")

    def _name(self, path: Path) -> str:
        return (path.relative_to(self.root) if path.is_relative_to(self.root) else path).as_posix()

    def _completed(self, entry: Entry, given: dict[str, Any]) -> Entry:
        """A setting outranks the manifest, and the manifest a file that is only named after the recording."""
        found = {kind: paths for kind, paths in sidecars(entry.path).items() if kind not in entry.values}
        notes = [f"Read {paths[0].name} and not {paths[1].name}." for paths in found.values() if paths[1:]]
        for key, value in given.items():
            stated = entry.values.get(key, value)
            if stated != value and str(stated) != str(value):
                notes.append(f"The setting {key}={value} overrides the manifest.")
        self.notes += [note for note in notes if note not in self.notes]
        return replace(entry, values={kind: paths[0] for kind, paths in found.items()} | entry.values | given)

    def _recordings(self, entry: Entry, namesakes: dict[Path, list[str]]) -> list[Recording]:
        """One recording, or one for each separate block of a file that has no reference files."""
        values = entry.values
        for path in (entry.path, *_references(entry)):
            _suggest_if_absent(path)
        options = {key: values[key] for key in _READER_OPTIONS if key in values}
        if "channels" in options:
            options["channels"] = int(options["channels"])
        name = self._name(entry.path.with_suffix("")).replace("/", "-")
        subject = values.get("subject", name)
        blocks = [options.pop("block", None)]
        if entry.is_doubtful:
            _check_is_recording(entry.path)
        if blocks == [None] and not _references(entry):
            blocks = _separate_blocks(entry.path, options) or blocks
        recordings = []
        for block in blocks:
            recording = read_recording(entry.path, block=block, **options)
            meta = {key: value for key, value in values.items() if key in _META or key not in COLUMNS}
            recordings.append(
                replace(
                    recording,
                    name=name + (f"-block{block}" if block else ""),
                    subject=subject if "/" in subject else f"recorded/{subject}",
                    truth=read_truth(recording, values, self._name(entry.path), namesakes),
                    meta={"origin": "mixed" if "fetal" in values else "real", **meta, **recording.meta},
                )
            )
        return recordings


def _references(entry: Entry) -> list[Path]:
    return [path for kind in FILES if isinstance(path := entry.values.get(kind), Path)]


def _suggest_if_absent(path: Path) -> None:
    if path.parent.is_dir() and not path.exists() and not Path(f"{path}.hea").exists():
        close = near_misses(path.name, sorted(other.name for other in path.parent.iterdir()))
        raise FpcgError(
            f"{path}: There is no such file." + f" The nearest are: {', '.join(close)}." * bool(close)
        )


def _check_is_recording(path: Path) -> None:
    """By the file's own word, since a rate that was set for all files would make any table a recording."""
    rates = [channel.fs or 0 for block in open_source(path).blocks for channel in block.channels]
    if max(rates) < _SLOWEST_RECORDING_HZ:
        raise FpcgError(
            "It states no rate of a recording. If it is one, list it in a manifest; if it holds labels, "
            f"name it {path.stem}.beats{path.suffix}."
        )


def _separate_blocks(path: Path, options: dict[str, Any]) -> list[str]:
    """The runs of a file, where it has several with the same channels."""
    source = open_source(path, options.get("pcm"), options.get("channels"))
    runs = [run for run in runs_of(source) if not is_false_start(join(source.blocks[run.start : run.stop]))]
    kinds = {
        tuple((channel.name, channel.fs) for channel in source.blocks[run.start].channels) for run in runs
    }
    return [label(run) for run in runs] if len(runs) > 1 and len(kinds) == 1 else []
