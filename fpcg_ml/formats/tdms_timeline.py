"""When the samples of a TDMS channel were taken. Each write may state its own start time, offset and step."""

from dataclasses import dataclass, field
from typing import Any

from nptdms.timestamp import TdmsTimestamp

from fpcg_ml.formats.blocks import JITTER_S
from fpcg_ml.formats.clock import simplest_rate
from fpcg_ml.formats.timestamps import seconds_per

TIMING_PROPERTIES = ("wf_start_time", "wf_start_offset", "wf_increment", "wf_xunit_string")
LONGEST_PAUSE_S = 60.0
"""After a longer pause a new run begins, as when the next session was appended to the file."""
_LONGEST_OVERLAP_S = 2.0
_FIRST_DATE_S = 1e9
"""A waveform with no date is stamped from 1904 on."""


@dataclass
class Run:
    """A stretch of acquisition, from the stored sample `first` on."""

    first: int
    fs: float | None
    start_s: float
    """Its `wf_start_offset` plus `date_s`."""
    date_s: float | None
    """Its `wf_start_time`, from 1904."""
    pauses: list[tuple[int, int]] = field(default_factory=list)
    """The stored sample that follows each pause, and the pause's length in samples."""


class Timeline:
    """Follows one channel's timing properties through the file, and keeps only where they break step."""

    def __init__(self) -> None:
        self.runs: list[Run] = []
        self._properties: dict[str, Any] = {}
        self._last: tuple[int, float] = (0, 0.0)
        self._behind_s = 0.0

    def update(self, sample: int, properties: dict[str, Any]) -> None:
        """Take the properties that were written just before the stored sample number `sample`."""
        known = self._properties
        known |= properties
        fs, date, offset = _rate(known), known.get("wf_start_time"), known.get("wf_start_offset")
        date_s = date.seconds + date.second_fractions / 2**64 if isinstance(date, TdmsTimestamp) else None
        start_s = offset * _unit_s(known) if isinstance(offset, int | float) and abs(offset) < 1e12 else 0.0
        start_s += date_s or 0.0
        run, (last_sample, last_s) = self.runs[-1] if self.runs else None, self._last
        if run is None or not run.fs or (date_s is None) != (run.date_s is None) or (sample == run.first):
            self.runs[-1:] = [Run(run.first if run else 0, fs, start_s, date_s)]
            sample = self.runs[-1].first
        elif fs != run.fs:
            self.runs.append(Run(sample, fs, start_s, date_s))
        elif start_s == last_s:  # Many writers repeat the time of the first sample with each write.
            return
        else:
            pause_s = start_s - last_s - (sample - last_sample) / run.fs
            self._behind_s += pause_s
            if not -_LONGEST_OVERLAP_S <= pause_s <= LONGEST_PAUSE_S:
                self.runs.append(Run(sample, fs, start_s, date_s))
                self._behind_s = 0.0
            # Times from the computer's clock jitter, so a pause must also leave the run behind.
            elif (lost_s := min(pause_s, self._behind_s)) > max(JITTER_S, 1 / run.fs):
                run.pauses.append((sample, round(lost_s * run.fs)))
                self._behind_s -= lost_s
        self._last = (sample, start_s)


def delay_s(run: Run, peers: list[Run]) -> float:
    """How long after the first of `peers` it began. A run with no date counts from the earliest date."""
    dates_s = [peer.date_s for peer in peers if peer.date_s and peer.date_s > _FIRST_DATE_S]

    def start_s(one: Run) -> float:
        return one.start_s - (min(dates_s) if one.date_s in dates_s else 0.0)

    return start_s(run) - min(map(start_s, peers))


def _unit_s(properties: dict[str, Any]) -> float:
    return seconds_per(str(properties.get("wf_xunit_string"))) or 1.0


def _rate(properties: dict[str, Any]) -> float | None:
    """LabVIEW writes an increment of 1 s where the waveform had no timing."""
    step = properties.get("wf_increment")
    if not isinstance(step, int | float) or not 1e-9 < step < 1e9:
        return None
    step_s = step * _unit_s(properties)
    return None if step_s == 1 else simplest_rate((1 - 2e-7) / step_s, (1 + 2e-7) / step_s)
