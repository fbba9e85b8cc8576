from dataclasses import replace

import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from scipy.signal import lfilter

from fpcg_ml.catalog import WEIGHTS_DIR, instantiate
from fpcg_ml.kernels.onnx_session import session_for
from fpcg_ml.models.qrs_network import QrsNetwork
from fpcg_ml.rhythm.qrs.quality import CUES, quality
from fpcg_ml.simulate.ecg import simulate_ecg
from fpcg_ml.stages import Signals
from fpcg_ml.training.corpora.ecg_scenes import ScenePool, take_apart
from fpcg_ml.training.settings import Fit
from fpcg_ml.training.tasks.base import Setup
from fpcg_ml.training.tasks.fetal_qrs import FetalQrsTask, fit_quality


def shipped_module():
    module = QrsNetwork()
    module.load_state_dict(load_file(WEIGHTS_DIR / "qrs_network.safetensors"))
    return module


def test_the_shipped_graph_is_the_shipped_module_in_either_mode():
    leads, tracks = torch.randn(2, 4, 320, generator=torch.manual_seed(0)), torch.rand(2, 3, 320)
    leads[0, 1:] = 0
    session = session_for(instantiate("detector", "qrs_network").network)
    (logits,) = session.run(None, {"leads": leads.numpy(), "tracks": tracks.numpy()})
    for is_training in (False, True):
        np.testing.assert_allclose(
            shipped_module().train(is_training)(leads, tracks).detach(), logits, atol=1e-3
        )


def test_the_labels_of_remixed_scenes_lie_on_their_beats():
    pool = ScenePool([take_apart(simulate_ecg(seed, 30, noise_db=5)) for seed in (0, 1)], size=12, seed=0)
    task = FetalQrsTask(shipped_module(), Setup(Fit(), "ecg", Signals.of(np.empty((4, 0))), 1.7))
    items = [task.item(pool.draw(np.random.default_rng(seed), 6000)) for seed in range(24)]
    batch = {name: torch.tensor(np.array([item[name] for item in items])) for name in items[0]}
    early, right, late = (
        task.loss(batch | {"target": batch["target"].roll(by, 1)}).item() for by in (-2, 0, 2)
    )
    assert right < 0.95 * min(early, late)


def test_taking_a_record_apart_leaves_its_mother_without_the_fetal_complexes():
    recording = simulate_ecg(2, 30, noise_db=20)
    parts = take_apart(recording)
    np.testing.assert_allclose(parts.beats_s, recording.truth.beats_s, atol=0.01)
    around = np.round(parts.beats_s[2:-2] * 1000).astype(int)[:, None] + np.arange(-20, 21)
    assert np.ptp(parts.noise[0, around].mean(axis=0)) < 0.1 * np.ptp(parts.complex[0])


def test_taking_a_record_apart_turns_no_hum_into_complexes():
    recording = simulate_ecg(2, 30, noise_db=30)
    level = take_apart(recording).complex.std()
    hum = 2 * level * np.sin(2 * np.pi * 17.3 * np.arange(recording.signals.shape[1]) / 1000)
    parts = take_apart(replace(recording, signals=recording.signals + hum))
    beats = np.round(parts.beats_s[2:-2] * 1000).astype(int)
    # A steady tone is predictable from its past, and a complex is not.
    surprise = np.abs(lfilter([1, *[0] * 9, -2 * np.cos(2 * np.pi * 0.173), *[0] * 9, 1], 1, parts.noise))
    at, between = (
        surprise[:, centres[:, None] + np.arange(-20, 41)].mean()
        for centres in (beats, (beats[1:] + beats[:-1]) // 2)
    )
    assert at == pytest.approx(between, rel=0.2), at / between


@pytest.mark.parametrize(("candidates", "most_error"), [(8000, 0.06), (80_000, 0.033)])
def test_the_fitted_quality_is_the_chance_that_made_the_labels(candidates, most_error):
    rng = np.random.default_rng(0)
    cues = rng.normal(3, 2, (candidates, len(CUES)))
    chance = 1 / (1 + np.exp(cues[:, 1] - cues[:, 0]))
    weights = fit_quality(cues, rng.random(len(cues)) < chance, np.ones(len(cues)))
    assert np.abs(quality(cues, weights) - chance).mean() < most_error
