import numpy as np
import pytest
from scipy.signal import lfilter, resample_poly

from fpcg_ml.formats import read_recording
from fpcg_ml.recording import Layout, Recording
from fpcg_ml.runtime.pipeline import build_pipeline
from fpcg_ml.simulate.real_paths import chest_array_files, read_chest_array
from fpcg_ml.simulate.remix import fetal_donors
from fpcg_ml.studies import beat_check_cases as cases


@pytest.mark.parametrize("model", ["kalman", "learned_canceller"])
def test_what_a_canceller_leaves_of_a_real_mother_is_no_fetus(real_data, model):
    paths = sorted((real_data / "sufhsdb").glob("m*.wav"))[:16]
    if not paths:
        pytest.skip("needs the mothers of sufhsdb")
    layout = Layout(fs=1000, names=("chest", "belly"), abdominal=(1,), thoracic=(0,))
    pipeline, rng, shown = build_pipeline(layout, model), np.random.default_rng(0), []
    body = np.r_[np.zeros(6), np.exp(-np.arange(12) / 4) * np.cos(np.arange(12) / 2)]
    for path in paths:
        mother = read_recording(path)
        chest = resample_poly(mother.signals[0], 1000, round(mother.layout.fs))
        signals = np.stack([chest, lfilter(body, 1, chest)])
        signals += [[0.01], [0.03]] * signals.std(axis=1, keepdims=True) * rng.normal(size=signals.shape)
        shown.append(np.isfinite(pipeline.run(Recording(signals, layout)).rates.bpm).mean())
    assert np.mean(shown) < 0.01


@pytest.mark.parametrize("speed", [1.0, 1.4, 1.7])
def test_no_pair_of_sensors_on_an_adult_shows_a_fetal_rate(real_data, speed):
    # Zero between its sounds, this recording tempts the detector most.
    heart = read_chest_array(*chest_array_files(real_data, ["gated"]))
    recordings = list(cases.array_pairs([heart], speed))
    pipeline = build_pipeline(recordings[0].layout)
    assert [each.name for each in recordings if np.isfinite(pipeline.run(each).rates.bpm).any()] == []


def test_the_trace_ends_when_a_fetus_falls_silent_beside_a_fast_mother(real_data):
    fetuses = [donor for donor in fetal_donors(real_data) if donor.beats_s is not None]
    for recording in cases.beside_mother(fetuses, "vanishing", 4):
        rates = build_pipeline(recording.layout).run(recording).rates
        shown_s = rates.time_s[np.isfinite(rates.bpm)]
        assert cases.EVENT_S - 2 < shown_s[-1] < cases.EVENT_S + 2
