"""What `/metrics` tells Prometheus."""

from collections.abc import Sequence
from typing import Any

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    Summary,
    generate_latest,
)

_STATES = ("starting", "live", "lost", "late", "stale", "ended")
_BUCKETS_S = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0)


class Metrics:
    def __init__(self) -> None:
        self._registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        frames = Counter("fpcg_frames", "Frames, by what became of them.", ["status"], registry=registry)
        self.frames = {status: frames.labels(status) for status in ("ok", "repeated", "late", "lost")}
        self.frame_seconds = Histogram(
            "fpcg_frame_seconds",
            "From taking up a frame to its reply.",
            buckets=_BUCKETS_S,
            registry=registry,
        )
        self.errors = Counter("fpcg_errors", "Refused or failed connections.", ["code"], registry=registry)
        self.warnings = Counter("fpcg_warnings", "Warning events.", ["code"], registry=registry)
        self.reloads = Counter("fpcg_reloads", "Bundle reloads.", ["result"], registry=registry)
        self.viewers = Gauge("fpcg_viewers", "Connected viewers.", registry=registry)
        self.workers = Gauge("fpcg_workers", "Workers that are running.", registry=registry)
        self.workers_lost = Counter("fpcg_workers_lost", "Workers that died.", registry=registry)
        self.load = Gauge("fpcg_load", "The part of the workers' capacity in use.", registry=registry)
        self.batch_streams = Summary("fpcg_batch_streams", "Streams that step together.", registry=registry)
        self._streams = Gauge("fpcg_streams", "Streams, by state.", ["state"], registry=registry)
        self._failing = Gauge(
            "fpcg_recordings_failing", "Streams whose log cannot be written.", registry=registry
        )
        self._of_live_streams = {
            key: Gauge(
                f"fpcg_{key}", f"{meaning}; absent unless there is one now.", ["stream"], registry=registry
            )
            for key, meaning in (
                ("fhr_bpm", "Fetal heart rate"),
                ("mhr_bpm", "Maternal heart rate"),
                ("quality", "Quality of the fetal rate"),
                ("mother_checked", "1 if the fetal trace is checked against the mother's heart"),
                ("late_seconds", "How far the daemon has put the stream behind"),
            )
        }

    def render(self, streams: Sequence[dict[str, Any]]) -> bytes:
        """The text format, with the gauges taken from the streams' summaries."""
        for state in _STATES:
            self._streams.labels(state).set(sum(stream["state"] == state for stream in streams))
        self._failing.set(sum(stream["recording"] == "failing" for stream in streams))
        for key, gauge in self._of_live_streams.items():
            gauge.clear()
            for stream in streams:
                value = stream[key.replace("_seconds", "_s")]
                if value is not None and stream["state"] not in ("stale", "ended"):
                    gauge.labels(stream["stream"]).set(value)
        return generate_latest(self._registry)
