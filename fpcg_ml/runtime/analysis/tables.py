"""The beats and the rate trace as text files."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path

from fpcg_ml.stages import TRACE_HZ

_LONGEST_INTERVAL_S = 1.5
_BEAT_REACH_S = 0.15


def write_beats(path: Path, beats_s: Sequence[float]) -> None:
    with path.open("w", encoding="ascii", newline="") as table:
        table.write("time_s\n")
        table.writelines(f"{time_s:.4f}\n" for time_s in beats_s)


def write_rates(path: Path, bpm: Sequence[float], quality: Sequence[float]) -> None:
    with path.open("w", encoding="ascii", newline="") as table:
        table.write("time_s,fhr_bpm,quality\n")
        table.writelines(
            f"{point / TRACE_HZ:.2f},{rate:.2f},{trust:.3f}\n".replace(",nan,", ",,")
            for point, (rate, trust) in enumerate(zip(bpm, quality, strict=True))
        )


def write_label_track(path: Path, beats_s: Sequence[float], text: str) -> None:
    """An Audacity label track: a point called `text` at each beat, and a region over each loss between."""
    with path.open("w", encoding="ascii", newline="") as track:
        track.writelines(f"{start:.4f}\t{end:.4f}\t{name}\n" for start, end, name in _labels(beats_s, text))


def _labels(beats_s: Sequence[float], text: str) -> Iterator[tuple[float, float, str]]:
    for time_s, next_s in pairwise([*beats_s, *beats_s[-1:]]):
        yield time_s, time_s, text
        # Left unmarked, a loss that nobody corrected would teach a detector that the heart had stopped.
        if next_s - time_s > _LONGEST_INTERVAL_S:
            yield time_s + _BEAT_REACH_S, next_s - _BEAT_REACH_S, "unlabelled"
