"""Each stage alone, on a simulated minute with one chest and one abdominal channel. A stream
arrives in chunks of 20 ms.
"""

from functools import partial

from experiments.benchmarks import Row, best_seconds
from fpcg_ml.catalog import WEIGHTS_DIR, build_extractors, build_stage
from fpcg_ml.simulate import simulate_pcg
from fpcg_ml.stages import RATE_HZ, Detector, Extractor, Signals

TITLE = "The learned models and their rivals"
_DURATION_S = 60
_MODELS = ("learned_mask", "learned_canceller", "kalman", "rls", "nlms")
_DETECTORS = ("learned", "tracker")
_WEIGHTS = {
    "canceller": "canceller_*.onnx",
    "mask": "mask_network.onnx",
    "beat detector": "beat_network.onnx",
}


def measure() -> list[Row]:
    recording = simulate_pcg(duration_s=_DURATION_S, snr_db=-10, dropouts_per_min=0)
    layout, step = recording.layout, RATE_HZ // 50
    whole = Signals.of(recording.signals[layout.abdominal[0]], recording.signals[layout.thoracic[0]])
    pieces = [whole[start : start + step] for start in range(0, len(whole), step)]
    methods = {f"model={name}": build_extractors(name) for name in _MODELS}
    methods |= {f"detector={name}": (build_stage("detector", name, Detector),) for name in _DETECTORS}
    rows = []
    for name, stages in methods.items():
        run = partial(_run, stages)
        whole_s, stream_s = best_seconds(partial(run, [whole]), partial(run, pieces), repeats=2)
        note = f"{_DURATION_S / whole_s:,.0f} x in one chunk"
        rows.append(Row(f"`{name}`, streaming", _DURATION_S / stream_s, "x real time", note))
    for name, pattern in _WEIGHTS.items():
        size_mb = sum(path.stat().st_size for path in WEIGHTS_DIR.glob(pattern)) / 1e6
        rows.append(Row(f"The learned {name}'s weights", size_mb, "MB"))
    return rows


def _run(stages: tuple[Extractor | Detector, ...], chunks: list[Signals]) -> None:
    states = [stage.start(chunks[0][:0]) for stage in stages]
    for chunk in chunks:
        for stage, state in zip(stages, states, strict=True):
            chunk = stage.process(state, chunk)
