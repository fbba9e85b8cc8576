"""Offline, an extractor first hears the start of the record once, so that it does not begin cold."""

from dataclasses import replace

import numpy as np

from fpcg_ml.stages import RATE_HZ, Extractor, Notice, Signals

_SEAM = 200


class ExtractorStream:
    """One stream of an extractor. Offline, its input is the first `lead_in_s` and then the whole record."""

    def __init__(self, stage: Extractor, empty: Signals, is_offline: bool) -> None:
        self._stage, self._state = stage, stage.start(empty)
        self._wanted = round(stage.lead_in_s * RATE_HZ) if is_offline else 0
        self._held: Signals | None = empty if self._wanted else None
        self._lead_in = self._answered = 0
        self._early_codes: set[str] = set()

    def process(self, chunk: Signals, final: bool = False) -> Signals:
        if self._held is not None:
            chunk = self._after_lead_in(Signals.join([self._held, chunk]), final)
        output = self._stage.process(self._state, chunk, final)
        if not self._lead_in:
            return output
        skipped, self._answered = max(0, self._lead_in - self._answered), self._answered + len(output)
        return replace(output[skipped:], notices=self._in_record_time(output.notices))

    def _after_lead_in(self, start: Signals, final: bool) -> Signals:
        if len(start) < self._wanted and not final:
            self._held = start
            return start[:0]
        self._held = None
        self._lead_in = min(len(start), self._wanted)
        return Signals.join([_looped(start[: self._lead_in]), start]) if len(start) else start

    def _in_record_time(self, notices: tuple[Notice, ...]) -> tuple[Notice, ...]:
        """A stage may warn only once, so what it says during the lead-in counts, and is not said again."""
        lead_in_s, kept = self._lead_in / RATE_HZ, []
        for notice in notices:
            if notice.time_s < lead_in_s:
                self._early_codes.add(notice.code)
                kept.append(notice)
            elif notice.time_s >= 2 * lead_in_s or notice.code not in self._early_codes:
                kept.append(replace(notice, time_s=notice.time_s - lead_in_s))
        return tuple(kept)


def _looped(start: Signals) -> Signals:
    """`start`, bent to end where it begins, since a step would ring like a beat. The bend is not valid."""
    ramp = np.clip((np.arange(len(start)) + 1 - len(start)) / _SEAM + 1, 0, 1)
    bend = 0.5 - 0.5 * np.cos(np.pi * ramp)
    abdominal, thoracic, breathing = (
        rows + (rows[:, :1] - rows[:, -1:]) * bend
        for rows in (start.abdominal, start.thoracic, start.breathing)
    )
    return Signals(abdominal, thoracic, breathing, start.valid & (ramp == 0))
