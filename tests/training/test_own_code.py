"""What a stranger's losses, callbacks and modules do to the loop, and what a resumed run keeps."""

import numpy as np
import pytest
import torch

import fpcg_ml
from fpcg_ml.kernels.onnx_session import session_for
from fpcg_ml.models.onnx_export import NotExportableError, to_onnx
from tests.training.networks import Masking
from tests.training.test_tasks import DETECTOR, OWN, history

pytestmark = pytest.mark.usefixtures("without_onnx")
CALLBACKS = "callbacks._target_=lightning.pytorch.callbacks"


def weights(run):
    return torch.nn.utils.parameters_to_vector(fpcg_ml.load_module(run.info.run_id).parameters())


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ("detector.shape=sigmoid", "Remove the sigmoid"),
        ("detector.shape=smoothed_sigmoid", "Remove the sigmoid"),
        ("detector.shape=softmax", "Remove the softmax"),
        ("loss._target_=torch.nn.functional.mse_loss", "Use loss=bce"),
        ("loss._target_=torch.nn.CrossEntropyLoss", "Use loss=bce"),
        (f"augment._target_={OWN}.halved", "unequal length"),
        ("detector.shape=in_place", "inplace operation"),
        (f"loss._target_={OWN}.unreduced", "one number, such as a mean, and not shape (4, 1, 200)"),
        ("loss=mse", "Use loss=bce"),
        (f"loss._target_={OWN}.Squared", "Use loss=bce"),
        (f"callbacks._target_={OWN}.Clumsy", "(in networks.py, line"),
        (f"augment._target_={OWN}.mistyped", "(in networks.py, line"),
        (f"metrics._target_={OWN}.mistyped", "The metric mistyped fails on"),
    ],
)
def test_a_mistake_in_the_users_code_gets_one_message(project, mistake, message):
    printed = project.fpcg("run", *DETECTOR, "trainer.max_epochs=1", mistake, code=1)
    assert message in printed.splitlines()[-1]


def test_what_a_run_leaves_out_or_pads_is_said(project):
    doubtful = (f"metrics._target_={OWN}.hopeless", "fit.window_s=20", "loss=bce", "loss.pos_weight=5")
    shared = ("test_data=synthetic_pcg", "test_data.records=1", "test_data.duration_s=8")
    project.fpcg("run", *DETECTOR, "trainer.max_epochs=1", *doubtful, *shared)
    assert "hopeless is NaN or infinite on 1 of 1 recordings" in project.stderr
    assert "no recording lasts over 8" in project.stderr
    assert "1 of the 4 recordings in data are left out" in project.stderr


def test_a_search_takes_in_a_network_beside_a_shipped_stage(project):
    project.fpcg("tune", *DETECTOR, "model=nlms", "trainer.max_steps=1", "tune.trials=2")
    first, second = (run.data.params for run in project.runs() if "trial" in run.data.tags)
    assert first["optimizer.lr"] != second["optimizer.lr"]
    assert first["model.mu"] != second["model.mu"]


def test_runs_that_differ_in_a_loss_of_their_own_are_labelled_by_it(project):
    for loss in ("seven", "Offset"):
        project.fpcg("run", *DETECTOR, "trainer.max_epochs=1", f"loss._target_={OWN}.{loss}")
    assert "loss=seven" in project.fpcg("compare")


def test_a_waveform_is_not_trained_as_logits(project):
    assert "is for a detector" in project.fpcg("run", f"model._target_={OWN}.Filter", "loss=bce", code=1)


def test_an_untrained_network_is_named(project):
    project.fpcg("run", *DETECTOR, "trainer.max_epochs=0")
    assert "detector=Energy is scored untrained" in project.stderr


def test_the_weights_of_a_loss_learn(project):
    project.fpcg("run", *DETECTOR, f"loss._target_={OWN}.Offset", "optimizer.lr=0.1", "trainer.max_steps=16")
    assert project.runs()[0].data.metrics["val/loss"] < 0.3


def test_the_averaged_weights_that_were_validated_are_kept(project):
    project.fpcg("run", *DETECTOR, "trainer.max_epochs=2")
    project.fpcg("run", *DETECTOR, "trainer.max_epochs=2", f"{CALLBACKS}.EMAWeightAveraging")
    project.fpcg("run", *DETECTOR, "trainer.max_epochs=1", "init_from=latest")
    plain, averaged, later = project.runs()
    assert not torch.equal(weights(plain), weights(averaged))
    best = min(loss for epoch, loss in history(project, averaged, "val/loss").items() if epoch)
    assert history(project, later, "val/loss")[0] == pytest.approx(best)


def test_a_finished_checkpoint_gives_its_best_weights_and_not_its_last(project):
    # The gain starts at its best, and the training walks away from it.
    contrary = (f"model._target_={OWN}.Contrary", "model.gain=3.001", "fit.lr=0.5", "trainer.max_epochs=1")
    project.fpcg("run", *contrary, "detector=peaks")
    project.fpcg("run", *contrary, "detector=peaks", "resume=latest")
    first, resumed = project.runs()
    assert first.data.metrics["best_epoch"] == 0
    assert torch.equal(weights(first), weights(resumed))


def test_a_resumed_run_keeps_its_optimizer_and_schedule_or_says_so(project):
    project.fpcg("run", *DETECTOR, "scheduler=one_cycle", "optimizer.lr=0.02", "trainer.max_epochs=1")
    again = ("run", *DETECTOR, "scheduler=one_cycle", "resume=latest")
    assert "another length" in project.fpcg(*again, "trainer.max_epochs=2", code=1)
    assert "optimizer.lr=0.02" in project.fpcg(*again, "trainer.max_epochs=1", "fit.lr=0.5", code=1)
    project.fpcg(*again, "trainer.max_epochs=1")
    assert project.runs()[-1].data.params["optimizer.lr"] == "0.02"


def test_a_mask_on_a_complex_spectrogram_exports():
    module, (traced, x) = Masking(), torch.randn(2, 1, 2, 400)
    (found,) = session_for(to_onnx(module, {"x": traced})).run(None, {"x": x.numpy()})
    np.testing.assert_allclose(found, module(x).detach(), atol=1e-4)


def test_an_operation_that_onnx_lacks_is_named():
    class Lacking(torch.nn.Module):
        def forward(self, x):
            return torch.special.zeta(x, x)

    with pytest.raises(NotExportableError, match=r"No ONNX function.*zeta"):
        to_onnx(Lacking(), {"x": torch.ones(3)})
