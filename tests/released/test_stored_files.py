"""What release 1d5fe85 wrote still opens, and gives what it gave."""

import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest

from fpcg_ml.metrics.beats import score_beats
from fpcg_ml.runtime.bundle import load_bundle
from fpcg_ml.simulate import simulate_ecg, simulate_pcg


@pytest.fixture(scope="session")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    with tarfile.open(Path(__file__).with_name("1d5fe85.tar.xz")) as tar:
        tar.extractall(folder, filter="data")
    return folder


@pytest.fixture
def lab(project, stored):
    """A working folder as the release left it."""
    shutil.copytree(stored, ".", dirs_exist_ok=True)
    return project


@pytest.mark.parametrize("name", ["default", "own", "piezo", "ecg", "anfis"])
def test_a_bundle_gives_the_signal_and_beats_that_it_gave(stored, name):
    if name in ("ecg", "anfis"):
        recording = simulate_ecg(seed=3, duration_s=15)
    elif name == "piezo":
        recording = simulate_pcg(3, 15, sensor="piezo")
    else:
        recording = simulate_pcg(seed=3, duration_s=15, snr_db=0)
    output, expected = (
        load_bundle(stored / f"{name}.fpcg").pipeline.run(recording),
        np.load(stored / f"{name}.npz"),
    )
    assert np.linalg.norm(output.fetal[::10] - expected["fetal"]) < 1e-3 * np.linalg.norm(expected["fetal"])
    # The release let its detector hear 3 % of what the Kalman canceller removed, which moved some beats.
    tolerance_s = 0.02 if name == "default" else 0.002
    score = score_beats(expected["beats_s"], output.beats.time_s, tolerance_s)
    assert score.missed + score.extra <= 1


def test_the_run_store_is_compared(lab):
    assert all(method in lab.fpcg("compare") for method in ("lms", "rls", "residual", "nlms tracker tuned"))
    assert "rls" in lab.fpcg("compare", "grid")


@pytest.mark.parametrize("reference", ["trained", "own", "best", "latest", "models:/fetal/1"])
def test_its_runs_are_exported(lab, reference):
    assert "agrees with the model" in lab.fpcg("export", reference, "--out", "again.fpcg")


@pytest.mark.parametrize("reference", ["nlms.ckpt", "trained"])
def test_its_checkpoint_is_resumed(lab, reference):
    lab.fpcg("run", "model=nlms", "detector=tracker", "trainer.max_epochs=2", f"resume={reference}")
    history = lab.store.client.get_metric_history(lab.runs()[-1].info.run_id, "val/loss")
    assert history[-1].step == 2
    assert 1 not in [point.step for point in history]


def test_its_tuned_config_gives_the_score_that_it_gave(lab):
    (tested,) = lab.runs("tags.method = 'nlms tracker tuned'")
    lab.fpcg("run", "experiment=mlruns/tuned/nlms_tracker.yaml")
    assert lab.runs()[-1].data.metrics["test/sdr"] == pytest.approx(tested.data.metrics["test/sdr"], abs=0.01)


def test_its_logged_model_predicts(lab):
    import mlflow

    assert lab.store
    recording = simulate_pcg(seed=3, duration_s=8, snr_db=0)
    assert mlflow.pyfunc.load_model("models:/fetal/1").predict(recording.signals.T)["fetal"].shape == (8000,)
