"""One stream: its place in the samples, its events and its log. It outlives the connections that feed it."""

import asyncio
import json
import logging
import secrets
import time
from collections import deque
from collections.abc import Awaitable
from typing import Any

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.runtime.daemon.display import Display
from fpcg_ml.runtime.daemon.lateness import Lateness
from fpcg_ml.runtime.daemon.metrics import Metrics
from fpcg_ml.runtime.daemon.protocol import MAX_GAP_S, Frame, Hello, ProtocolError
from fpcg_ml.runtime.daemon.recorder import Recorder
from fpcg_ml.runtime.daemon.settings import Settings
from fpcg_ml.runtime.daemon.workers.feed import Feed
from fpcg_ml.runtime.daemon.workers.messages import Model, Step
from fpcg_ml.runtime.live.events import Event, warning

_log = logging.getLogger(__name__)
_encode = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode

_BACKLOG_EVENTS = 1024
_STARTING_S = 10.0


class Session:
    """Hold `lock` around `accept`, `switch` and `finish`. Their events wait in order for `take_events`."""

    def __init__(
        self, hello: Hello, feed: Feed, recorder: Recorder | None, lateness: Lateness, metrics: Metrics
    ) -> None:
        self.hello = hello
        self.feed = feed
        self.recorder = recorder
        self.lateness = lateness
        self.offered_model = feed.model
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
        self._frame_s = len(samples) / fs
        self._note_missing_samples(samples)
        if self.recorder:
            self.recorder.write_samples(self.next_sample + missing, samples)
        self.next_frame, self.next_sample = frame.number + 1, frame.first_sample + len(frame.samples)
        self.lateness.begin((missing + len(samples)) / fs, time.monotonic())
        try:
            for piece in self.feed.pieces(missing, samples):
                if step := self.feed.early_step(piece):
                    await self._advance(step)
                if step := self.feed.hold(piece):
                    await self._advance(step)
        finally:
            self.heard_at = time.monotonic()
            self.lateness.end(self.heard_at)
        return "ok"

    async def switch(self, model: Model) -> None:
        """Move to a newly loaded model, or stay on the old one if the new one cannot take this stream."""
        self.offered_model = model
        await self._advance(self.feed.early_step())
        try:
            step = await self.feed.switch(model)
        except FpcgError as error:
            self._warn(
                "model_kept", f"This stream stays on {self.feed.model.label}. {model.label} fails: {error}"
            )
            return
        about = {"model": model.label, "mother_checked": self.feed.traits.mother_checked}
        self._emit({"type": "model_changed", "time_s": self.time_s} | about)
        self._show(step)

    async def finish(self, reason: str) -> None:
        """End the stream, and release the beats that the pipeline held back."""
        if self.ended is None:
            await self._advance(self.feed.early_step())
            await self._advance(self.feed.finish())
            self.ended = reason
            await self.feed.close()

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

    def silent_s(self, now: float) -> float:
        """How long the client has sent nothing, not counting its wait for a reply."""
        return 0.0 if self.lateness.is_busy else now - self.heard_at

    def summary(self, settings: Settings) -> dict[str, Any]:
        """The stream as `/v1/streams` lists it. Only a stream that is being fed, on time, has rates."""
        now, stale_s = time.monotonic(), settings.stale_s
        silent_s, late_s = self.silent_s(now), self.lateness.late_s(now)
        rate, maternal = (self.display.latest.get(kind, {}) for kind in ("rate", "maternal_rate"))
        if self.ended:
            state = "ended"
        elif self.connection is None or silent_s > stale_s + min(self._frame_s, stale_s):
            state = "stale"
        elif late_s > settings.late_s:
            state = "late"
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
            "mhr_bpm": None if state in ("late", "stale", "ended") else maternal.get("mhr_bpm"),
            "mother_checked": self.feed.traits.mother_checked,
            "warnings": self.display.current_warnings(self.time_s),
            "time_s": round(self.time_s, 3),
            "silent_s": round(silent_s, 1),
            "late_s": 0.0 if state in ("stale", "ended") else round(late_s, 2),
            "sensor": self.hello.layout.sensor,
            "fs": self.hello.layout.fs,
            "channels": len(self.hello.layout.names),
            "model": self.feed.model.label,
            "recording": "off" if not is_recording else "failing" if self._told_failure else "on",
        }

    async def _advance(self, step: Awaitable[Step] | None) -> None:
        try:
            if step:
                self._show(await step)
        except Exception as error:  # A stage's fault ends its own stream only.
            self.ended = "pipeline_failed"
            _log.error(
                "The pipeline of %r failed: %s",
                self.hello.stream,
                error,
                exc_info=not isinstance(error, FpcgError),
            )
            await self.feed.close()
            raise ProtocolError(
                "pipeline_failed", f"The pipeline failed, and the stream has ended: {error}"
            ) from error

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
