"""The shipped cancellers alone, on a simulated minute with one chest and one abdominal channel. A stream
arrives in chunks of 20 ms.
"""

from functools import partial

from experiments.benchmarks import Row, best_seconds
from fpcg_ml.catalog import WEIGHTS_DIR, build_extractors
from fpcg_ml.simulate import simulate_pcg
from fpcg_ml.stages import RATE_HZ, Extractor, Signals

TITLE = "The learned canceller and its rivals"
_DURATION_S = 60
_TARGETS = {"learned_canceller": 100, "kalman": None, "rls": None, "nlms": None}


def measure() -> list[Row]:
    recording = simulate_pcg(duration_s=_DURATION_S, snr_db=-10, dropouts_per_min=0)
    layout, step = recording.layout, RATE_HZ // 50
    whole = Signals.of(recording.signals[layout.abdominal[0]], recording.signals[layout.thoracic[0]])
    pieces = [whole[start : start + step] for start in range(0, len(whole), step)]
    rows = []
    for name, target in _TARGETS.items():
        run = partial(_run, build_extractors(name))
        whole_s, stream_s = best_seconds(partial(run, [whole]), partial(run, pieces))
        note = f"{_DURATION_S / whole_s:,.0f} x in one chunk"
        rows.append(Row(f"`{name}`, streaming", _DURATION_S / stream_s, "x real time", target, note=note))
    size_mb = sum(path.stat().st_size for path in WEIGHTS_DIR.glob("canceller_*.onnx")) / 1e6
    return [*rows, Row("The learned canceller's weights", size_mb, "MB", at_most=2)]


def _run(stages: tuple[Extractor, ...], chunks: list[Signals]) -> None:
    states = [stage.start(chunks[0][:0]) for stage in stages]
    for chunk in chunks:
        for stage, state in zip(stages, states, strict=True):
            chunk = stage.process(state, chunk)
