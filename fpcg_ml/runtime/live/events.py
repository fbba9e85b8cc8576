"""A pipeline's output as JSON events: what `fpcg stream` prints, and the daemon sends and records."""

import math
from operator import itemgetter
from typing import Any

from fpcg_ml.stages import Output, Rates

Event = dict[str, Any]

_SAME_BEAT_S = 0.2


class EventWriter:
    """The events of one stream. Each type comes in time order, and is the same for any chunking."""

    def __init__(self) -> None:
        self.offset_s = 0.0
        self.beats_until_s = 0.0
        self._lost: bool | None = None
        self._last_s = dict.fromkeys(("beat", "rate", "maternal_rate"), -math.inf)
        self._beats_from_s = self._notices_from_s = -math.inf

    def hand_over(self, offset_s: float) -> None:
        """Another pipeline follows, whose 0 s is `offset_s`. What it finds again is not told twice."""
        self.offset_s = offset_s
        self._beats_from_s = max(self.beats_until_s - _SAME_BEAT_S, self._last_s["beat"] + _SAME_BEAT_S)
        self._notices_from_s = self.beats_until_s - _SAME_BEAT_S

    def events(self, output: Output) -> list[Event]:
        events: list[Event] = []
        beats = output.beats
        self.beats_until_s = max(self.beats_until_s, beats.until_s + self.offset_s)
        for time_s, quality in zip(beats.time_s.tolist(), beats.quality.tolist(), strict=True):
            time_s = round(time_s + self.offset_s, 6)
            if time_s >= self._beats_from_s:
                self._last_s["beat"] = time_s
                events.append({"type": "beat", "time_s": time_s, "quality": round(quality, 3)})
        for event in self._points(output.rates, "rate", "fhr_bpm"):
            lost = event["fhr_bpm"] is None
            if lost != self._lost:
                self._lost = lost
                events.append({"type": "signal_lost" if lost else "signal_found", "time_s": event["time_s"]})
            events.append(event)
        events += self._points(output.maternal_rates, "maternal_rate", "mhr_bpm")
        for notice in output.notices:
            if notice.time_s + self.offset_s >= self._notices_from_s:
                events.append(warning(notice.code, notice.message, notice.time_s + self.offset_s))
        return sorted(events, key=itemgetter("time_s"))

    def _points(self, rates: Rates, kind: str, key: str) -> list[Event]:
        if not len(rates.time_s):
            return []
        points = []
        for time_s, bpm, quality in zip(
            rates.time_s.tolist(), rates.bpm.tolist(), rates.quality.tolist(), strict=True
        ):
            time_s += self.offset_s
            if time_s > self._last_s[kind]:
                self._last_s[kind] = time_s
                shown = round(bpm, 2) if math.isfinite(bpm) else None
                points.append({"type": kind, "time_s": time_s, key: shown, "quality": round(quality, 3)})
        return points


def warning(code: str, message: str, time_s: float) -> Event:
    return {"type": "warning", "time_s": round(float(time_s), 3), "code": code, "message": message}
