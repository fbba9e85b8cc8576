"""One stream: its place in the samples, its events and its log. It outlives the connections that feed it."""

import asyncio
import json
import logging
import secrets
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.runtime.daemon.display import Display
from fpcg_ml.runtime.daemon.metrics import Metrics
from fpcg_ml.runtime.daemon.monitor import Monitor, Step
from fpcg_ml.runtime.daemon.protocol import MAX_GAP_S, Frame, Hello, ProtocolError
from fpcg_ml.runtime.daemon.recorder import Recorder
from fpcg_ml.runtime.events import Event, warning
from fpcg_ml.runtime.model_source import ModelSource

_log = logging.getLogger(__name__)
_encode = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode

_BACKLOG_EVENTS = 1024
_STARTING_S = 10.0
_SLOW_STEP_S = 0.015
_SLOW_STEPS = 100
# Slow methods leave the event loop, where they would hold up every other stream.
_SLOW_LANE = ThreadPoolExecutor(max_workers=2, thread_name_prefix="slow-stream")


class Session:
    """Hold `lock` around `accept`, `switch` and `finish`. Their events wait in order for `take_events`."""

    def __init__(
        self, hello: Hello, monitor: Monitor, model: ModelSource, recorder: Recorder | None, metrics: Metrics
    ) -> None:
        self.hello = hello
        self.monitor = monitor
        self.recorder = recorder
        self.model_label = model.label
        self.offered_model = model
        self.id = secrets.token_hex(8)
        self.resume_key = secrets.token_urlsafe(18)
        self.lock = asyncio.Lock()
        self.display = Display()
        self.connection: Any = None
        self.ended: str | None = None
        self.next_frame = self.next_sample = self.event_count = 0
        self.heard_at = time.monotonic()
        self._metrics = metrics
        self._frame_s = 0.0
        self._gaps: deque[range] = deque(maxlen=64)
        self._pending: list[str] = []
        self._backlog: deque[str] = deque(maxlen=_BACKLOG_EVENTS)
        self._slow_steps_left = 0
        self._told_failure = self._in_missing_samples = False

    @property
    def time_s(self) -> float:
        return self.next_sample / self.hello.layout.fs

    async def accept(self, frame: Frame) -> str:
        """Take a frame, and return its status: `ok`, `repeated` or `late`."""
        fs = self.hello.layout.fs
        missing = frame.first_sample - self.next_sample
        if missing > MAX_GAP_S * fs:
            raise ProtocolError(
                "gap_too_long",
                f"This frame starts at sample {frame.first_sample}, more than {MAX_GAP_S:g} s after sample "
                f"{self.next_sample}. Count samples from 0, or start a new stream.",
            )
        samples = frame.samples if missing >= 0 else frame.samples[-missing:]
        if not len(samples):
            return "late" if any(frame.first_sample in gap for gap in self._gaps) else "repeated"
        missing = max(0, missing)
        if missing:
            self._gaps.append(range(self.next_sample, frame.first_sample))
            self._metrics.frames["lost"].inc(min(missing, max(1, frame.number - self.next_frame)))
            self._warn("frames_lost", f"{missing / fs:.3f} s of samples never came, and count as missing.")
        self.heard_at, self._frame_s = time.monotonic(), len(samples) / fs
        self._note_missing_samples(samples)
        if self.recorder:
            self.recorder.write_samples(self.next_sample + missing, samples)
        self.next_frame, self.next_sample = frame.number + 1, frame.first_sample + len(frame.samples)
        for index, raw in enumerate(self.monitor.pieces(missing, samples)):
            if index:
                await asyncio.sleep(0)
            if self.monitor.hold(raw):
                await self._advance(self.monitor.advance)
        return "ok"

    async def switch(self, model: ModelSource) -> None:
        """Move to a newly loaded model, or stay on the old one if the new one cannot take this stream."""
        self.offered_model = model
        try:
            step = await asyncio.to_thread(lambda: self.monitor.switch(model.pipeline_for(self.hello.layout)))
        except Exception as error:  # Whatever is wrong with the new model must not end the stream.
            self._warn("model_kept", f"This stream stays on {self.model_label}. {model.label} fails: {error}")
            return
        self.model_label = model.label
        self._emit({"type": "model_changed", "time_s": self.time_s, "model": model.label})
        self._show(step)

    async def finish(self, reason: str) -> None:
        """End the stream, and release the beats that the pipeline held back."""
        if self.ended is None:
            await self._advance(self.monitor.finish)
            self.ended = reason

    def take_events(self) -> str:
        """The events since the last call, as a JSON array. They are logged before anyone hears of them."""
        if self.recorder:
            if self._pending:
                self.recorder.write_events(f"[{','.join(self._pending)}]")
            self._report_recording(self.recorder)
        events, self._pending = self._pending, []
        self._backlog.extend(events)
        self.event_count += len(events)
        return f"[{','.join(events)}]"

    def events_after(self, seen: int) -> list[Event]:
        """For a client that reconnects: the events that it missed, as far as they are still kept."""
        missed = max(0, self.event_count - seen)
        return [json.loads(event) for event in list(self._backlog)[-missed:]] if missed else []

    def summary(self, stale_s: float) -> dict[str, Any]:
        """The stream as `/v1/streams` lists it. Only a stream that is being fed has rates."""
        silent_s = time.monotonic() - self.heard_at
        rate, maternal = (self.display.latest.get(kind, {}) for kind in ("rate", "maternal_rate"))
        if self.ended:
            state = "ended"
        elif self.connection is None or silent_s > stale_s + min(self._frame_s, stale_s):
            state = "stale"
        elif rate.get("fhr_bpm") is not None:
            state = "live"
        else:
            state = "lost" if self.display.has_had_rate or self.time_s > _STARTING_S else "starting"
        is_recording = self.recorder is not None and not self.ended
        return {
            "stream": self.hello.stream,
            "id": self.id,
            "state": state,
            "fhr_bpm": rate["fhr_bpm"] if state == "live" else None,
            "quality": rate["quality"] if state == "live" else None,
            "mhr_bpm": None if state in ("stale", "ended") else maternal.get("mhr_bpm"),
            "warnings": self.display.current_warnings(self.time_s),
            "time_s": round(self.time_s, 3),
            "silent_s": round(silent_s, 1),
            "sensor": self.hello.layout.sensor,
            "fs": self.hello.layout.fs,
            "channels": len(self.hello.layout.names),
            "model": self.model_label,
            "recording": "off" if not is_recording else "failing" if self._told_failure else "on",
        }

    async def _advance(self, work: Callable[[], Step]) -> None:
        try:
            if self._slow_steps_left:
                step = await asyncio.wrap_future(_SLOW_LANE.submit(self._timed, work))
            else:
                step = self._timed(work)
            self._show(step)
        except Exception as error:  # A stage's fault ends its own stream only.
            self.ended = "pipeline_failed"
            _log.error(
                "The pipeline of %r failed: %s",
                self.hello.stream,
                error,
                exc_info=not isinstance(error, FpcgError),
            )
            raise ProtocolError(
                "pipeline_failed", f"The pipeline failed, and the stream has ended: {error}"
            ) from error

    def _timed(self, work: Callable[[], Step]) -> Step:
        started_s = time.thread_time()
        step = work()
        is_slow = time.thread_time() - started_s > _SLOW_STEP_S
        self._slow_steps_left = _SLOW_STEPS if is_slow else max(0, self._slow_steps_left - 1)
        return step

    def _show(self, step: Step) -> None:
        self.display.add_signal(step)
        for event in step.events:
            self._emit(event)

    def _emit(self, event: Event) -> None:
        self._pending.append(_encode(event))
        self.display.add_event(event)
        if event["type"] == "warning":
            self._metrics.warnings.labels(event["code"]).inc()

    def _warn(self, code: str, message: str) -> None:
        self._emit(warning(code, message, self.time_s))

    def _note_missing_samples(self, samples: np.ndarray) -> None:
        are_missing = not np.isfinite(samples).all()
        if are_missing and not self._in_missing_samples:
            self._warn("samples_missing", "Some samples are NaN or infinite, and count as missing.")
        elif are_missing:
            self.display.prolong("samples_missing", self.time_s)
        self._in_missing_samples = are_missing

    def _report_recording(self, recorder: Recorder) -> None:
        if recorder.failure:
            self.display.prolong("recording_failed", self.time_s)
        if bool(recorder.failure) == self._told_failure:
            return
        self._told_failure = not self._told_failure
        if recorder.failure:
            _log.error("Cannot write %s: %s. Monitoring goes on unrecorded.", recorder.path, recorder.failure)
            self._warn(
                "recording_failed", f"The log cannot be written ({recorder.failure}). Monitoring goes on."
            )
        else:
            _log.warning("Writing %s again.", recorder.path)
            self._warn("recording_resumed", "The log is being written again, with a gap.")
