"""fetal.wav. For an ECG it holds one lead, and which is the clearest is known only at the end."""

from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.recording import Layout
from fpcg_ml.rhythm.qrs.leads import LeadMeter
from fpcg_ml.runtime.analysis.wav import appending_wav
from fpcg_ml.stages import Output

if TYPE_CHECKING:
    from fpcg_ml.rhythm.t_qrs import TQrsMeter


@dataclass(frozen=True)
class Lead:
    """The row of the abdominal channels that was kept. Only an ECG lead has the other fields."""

    row: int
    name: str | None = None
    t_qrs: float | None = None
    average_beat: np.ndarray | None = None


class FetalSignal:
    """Writes each lead that may be chosen beside `path`, and in the end keeps one as `path`."""

    def __init__(self, path: Path, layout: Layout, lead: str | None) -> None:
        self._path, self._is_ecg = path, layout.sensor == "ecg"
        self._names = [layout.names[row] for row in layout.abdominal]
        if lead is not None and not self._is_ecg:
            raise FpcgError("--lead chooses among ECG leads. Add --sensor ecg, or use --abdominal.")
        if lead is not None and self._names.count(lead) != 1:
            raise FpcgError(f"--lead must name one abdominal lead, not {lead!r}: {', '.join(self._names)}.")
        self._asked = None if lead is None else self._names.index(lead)
        self._has_leads = False
        self._files = ExitStack()
        self._appenders: dict[int, Callable[[np.ndarray], object]] = {}
        self._clarity = LeadMeter()
        self._meters: dict[int, TQrsMeter] = {}
        self._ratios: dict[int, list[float]] = defaultdict(list)
        self._average_beats: dict[int, np.ndarray] = {}

    def push(self, output: Output) -> None:
        if not self._appenders:
            self._open(len(output.signals.abdominal))
        for row, append in self._appenders.items():
            append(np.where(output.signals.valid, output.signals.abdominal[row], 0.0))
        for row, meter in self._meters.items():
            for reading in meter.push(output):
                self._ratios[row].append(reading.ratio)
                self._average_beats[row] = reading.beat
        if len(self._appenders) > 1:
            self._clarity.push(output)

    def close(self) -> None:
        self._files.close()

    def keep_one(self) -> Lead:
        """After `close`: the lead that was asked for, or else the clearest."""
        kept = self._clarity.best() if self._asked is None else self._asked
        self._path_of(kept).rename(self._path)
        for row in self._appenders.keys() - {kept}:
            self._path_of(row).unlink()
        t_qrs = float(np.median(self._ratios[kept])) if self._ratios[kept] else None
        return Lead(
            kept, self._names[kept] if self._has_leads else None, t_qrs, self._average_beats.get(kept)
        )

    def _open(self, rows: int) -> None:
        self._has_leads = self._is_ecg and rows == len(self._names)
        if self._asked is not None and not self._has_leads:
            raise FpcgError(
                "This model makes one signal of all the leads, so --lead has none to choose. "
                "Leave it out, or give only that lead as --abdominal."
            )
        for row in range(rows if self._has_leads else 1) if self._asked is None else [self._asked]:
            self._appenders[row] = self._files.enter_context(appending_wav(self._path_of(row)))
            if self._is_ecg:
                from fpcg_ml.rhythm.t_qrs import TQrsMeter  # its imports would slow every start

                self._meters[row] = TQrsMeter(lead=row)

    def _path_of(self, row: int) -> Path:
        return self._path.with_suffix(f".{row}")
