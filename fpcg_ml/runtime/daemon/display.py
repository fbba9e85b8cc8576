"""What the live page shows of one stream. Viewers read it at their own pace; nothing queues for them."""

import base64
import math
from collections import deque
from typing import Any

import numpy as np

from fpcg_ml.runtime.daemon.ring import Ring
from fpcg_ml.runtime.daemon.workers.messages import Step
from fpcg_ml.runtime.live.events import Event
from fpcg_ml.stages import RATE_HZ, TRACE_HZ

_TRACE_S = 20 * 60
_WAVE_S = 11
_WARNING_S = 30.0
_MAX_WARNING_CODES = 32
_RATE_KEYS = {"rate": "fhr_bpm", "maternal_rate": "mhr_bpm"}


class Display:
    def __init__(self) -> None:
        self.latest: dict[str, Event] = {}
        """The last `rate` and `maternal_rate` event."""
        self.has_had_rate = False
        self._traces = {kind: Ring(3, _TRACE_S * TRACE_HZ) for kind in _RATE_KEYS}
        self._wave = Ring(1, _WAVE_S * RATE_HZ)
        self._wave_until_s = self._beats_until_s = 0.0
        self._beats_s: deque[float] = deque(maxlen=4 * _WAVE_S)
        self._warnings: dict[str, Event] = {}
        """The last of each code, with `until_s`: the last time at which it was known to hold."""

    def add_signal(self, step: Step) -> None:
        self._wave.append(step.fetal)
        self._wave_until_s, self._beats_until_s = step.fetal_until_s, step.beats_until_s
        for code in step.ongoing_warnings:
            self.prolong(code, step.beats_until_s)

    def add_event(self, event: Event) -> None:
        kind = event["type"]
        if kind in _RATE_KEYS:
            bpm = event[_RATE_KEYS[kind]]
            self.latest[kind] = event
            self._traces[kind].append_one(event["time_s"], bpm or math.nan, event["quality"])
        elif kind == "beat":
            self._beats_s.append(event["time_s"])
        elif kind == "signal_found":
            self.has_had_rate = True
        elif kind == "warning" and (
            event["code"] in self._warnings or len(self._warnings) < _MAX_WARNING_CODES
        ):
            self._warnings[event["code"]] = event | {"until_s": event["time_s"]}

    def prolong(self, code: str, time_s: float) -> None:
        """A warning is sent once for each episode, but must stay on the page as long as the episode lasts."""
        if (warning := self._warnings.get(code)) and time_s - warning["until_s"] < _WARNING_S:
            warning["until_s"] = max(warning["until_s"], time_s)

    def current_warnings(self, now_s: float) -> list[str]:
        return sorted(code for code, each in self._warnings.items() if now_s - each["until_s"] < _WARNING_S)

    def detail(self, sent: dict[str, int]) -> dict[str, Any]:
        """The waveform, and the points that a viewer lacks. `sent` is that viewer's place in each trace."""
        traces = {}
        for kind, ring in self._traces.items():
            points = ring.since(sent.get(kind, 0)).T.tolist()
            traces[kind] = [
                [time_s, None if math.isnan(bpm) else bpm, quality] for time_s, bpm, quality in points
            ]
            sent[kind] = ring.count
        wave = self._wave.since(0)[0]
        scale = (float(np.quantile(np.abs(wave), 0.999)) if len(wave) else 0.0) or 1.0
        levels = np.clip(np.nan_to_num(wave / scale) * 110, -127, 127).astype(np.int8)
        return traces | {
            "wave": base64.b64encode(levels.tobytes()).decode(),
            "wave_until_s": self._wave_until_s,
            "beats_until_s": self._beats_until_s,
            "beats_s": list(self._beats_s),
            "warnings": list(self._warnings.values()),
        }
