import json
import shutil
import sys
from pathlib import Path
from typing import NamedTuple

import mlflow
import numpy as np
import pytest
import soundfile
import torch

from fpcg_ml import catalog
from fpcg_ml.cli.main import main
from fpcg_ml.errors import FpcgError
from fpcg_ml.recording import Recording
from fpcg_ml.runtime.bundle import Bundle, load_bundle, save_bundle
from fpcg_ml.runtime.pipeline import build_pipeline
from fpcg_ml.runtime.probe import check_probe, record_probe
from fpcg_ml.stages import Signals
from fpcg_ml.tracking.store import open_store
from fpcg_ml.training.export import canceller_stage, exported_canceller
from fpcg_ml.training.settings import Fit
from fpcg_ml.training.slot_fit import make_module
from fpcg_ml.training.tasks.base import Setup
from tests.runtime.wire import of_type

EXAMPLE = Path(__file__).parents[2] / "examples" / "own_model"
SMALL_RUN = ["data.records=4", "data.duration_s=10", "trainer.max_epochs=1", "tracking.plots=false"]


class State(NamedTuple):
    history: torch.Tensor
    hidden: torch.Tensor


class Recurrent(torch.nn.Module):
    delay = 27

    def __init__(self):
        super().__init__()
        self.filter, self.cell = torch.nn.Conv1d(2, 1, 8), torch.nn.GRU(1, 1, batch_first=True)
        self.first_hidden = torch.nn.Parameter(torch.full((1, 1, 1), 0.7))

    def forward(self, primary, reference, state=None):
        state = state or State(reference.new_zeros(1, 2, 7), self.first_hidden)
        history = torch.cat([state.history, reference], dim=2)
        gate, hidden = self.cell(primary[..., None], state.hidden)
        return primary - gate[..., 0] * self.filter(history)[:, 0], State(history[..., -7:], hidden)


def test_a_torch_module_runs_through_onnx_the_same_for_any_chunking():
    torch.manual_seed(0)
    module, random = Recurrent(), np.random.default_rng(0)
    stage = exported_canceller(canceller_stage(module, reference_channels=2, block_samples=20))
    signals = Signals.of(random.standard_normal(1013), random.standard_normal((2, 1013)))
    whole = stage.process(stage.start(signals[:0]), signals, final=True).abdominal
    expected, _ = module(
        torch.tensor(signals.abdominal).float(), torch.tensor(signals.thoracic)[None].float()
    )
    np.testing.assert_allclose(whole[:, :-27], expected.detach()[:, 27:], atol=1e-5)
    assert (whole.shape, stage.lookahead_s) == ((1, 1013), 0.047)
    state, cuts = stage.start(signals[:0]), [0, 0, *sorted(random.integers(1013, size=40)), 1013]
    parts = [stage.process(state, signals[a:b], b == 1013) for a, b in zip(cuts, cuts[1:], strict=False)]  # noqa: RUF007
    np.testing.assert_array_equal(Signals.join(parts).abdominal, whole)
    assert Path(__file__).name.encode() not in stage.first_graph + stage.next_graph
    with pytest.raises(FpcgError, match="trained with 2 thoracic"):
        stage.start(Signals.of(np.empty(0)))


@pytest.mark.parametrize(
    ("forward", "advice"),
    [
        (lambda primary, state: (primary - primary.mean(), None), "Make it causal"),
        (lambda primary, state: primary, r"must return \(error, state\)"),
        (lambda primary, state: (primary, 3), "tuple of tensors"),
        (
            lambda primary, state: (primary, primary if state is None else torch.cat([state, primary])),
            "shape",
        ),
        (lambda primary, state: (primary if primary.sum() < 1e9 else -primary, None), "Cannot export"),
    ],
)
def test_a_module_that_cannot_stream_is_told_why(forward, advice):
    class Faulty(torch.nn.Module):
        def forward(self, primary, reference, state=None):
            return forward(primary, state)

    with pytest.raises(FpcgError, match=advice):
        exported_canceller(canceller_stage(Faulty(), reference_channels=1))


@pytest.mark.parametrize(
    "name",
    [
        n
        for n in catalog.config_names("model")
        if catalog.load_config("model", n).keys() & {"layer", "task"} == {"layer"}
    ],
)
def test_every_trainable_layer_agrees_with_its_stage_on_the_probe(name, recording):
    config, layout = catalog.load_config("model", name), recording.layout
    *before, shipped = catalog.build_extractors(config | {"after": []})
    module, kind = make_module("model", config, shipped)
    task = kind(module.eval(), Setup(Fit(), "acoustic", Signals.of(np.empty(0), np.empty(0)), 3.0, shipped))
    stage = task.to_stage(())
    pipeline = build_pipeline(layout, [*before, stage], "peaks")
    answers = task.probe(stage)
    probe = record_probe(pipeline, layout) | (answers and answers | {"layer_index": np.array([len(before)])})
    assert name.startswith("anfis") or len(probe["layer_output"]) > 2000
    assert check_probe(Bundle(pipeline, layout, {}), probe) < 2e-3


@pytest.fixture(scope="module")
def workspace(tmp_path_factory):
    """The worked example, in a folder of its own."""
    folder = shutil.copytree(EXAMPLE, tmp_path_factory.mktemp("own") / "model")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setattr("sys.path", list(sys.path))
        patch.delenv("MLFLOW_TRACKING_URI", raising=False)
        yield folder


@pytest.mark.parametrize(
    ("model", "last_stage"), [("residual", "OnnxExtractor"), ("pre_emphasis", "PreEmphasis")]
)
def test_your_own_model_runs_exports_and_streams(workspace, recording, model, last_stage, capsys):
    assert main(["run", f"model={model}", *SMALL_RUN]) == 0
    assert main(["export", "latest", "--out", "own.fpcg"]) == 0
    assert type(load_bundle("own.fpcg").pipeline.extractors[-1]).__name__ == last_stage
    soundfile.write("a.wav", recording.signals.T, 1000, subtype="FLOAT")
    capsys.readouterr()
    assert main(["stream", "own.fpcg", "a.wav", "--thoracic", "1", "--abdominal", "2", "--chunk", "73"]) == 0
    beats_s = of_type(map(json.loads, capsys.readouterr().out.splitlines()), "beat")
    assert len(beats_s) > 30
    np.testing.assert_allclose(
        beats_s, load_bundle("own.fpcg").pipeline.run(recording).beats.time_s, rtol=0, atol=1e-6
    )


def test_a_run_exports_by_any_name_unless_its_bundle_is_not_the_trained_model(workspace, recording, capsys):
    assert main(["run", "model=nlms", *SMALL_RUN]) == 0
    store = open_store(create=False)
    run = store.resolve_run("latest")
    version = mlflow.register_model(f"runs:/{run.info.run_id}/model", "fetal").version
    store.client.set_registered_model_alias("fetal", "champion", version)
    assert main(["export", "best"]) == 0
    for reference in (run.info.run_id, "models:/fetal@champion"):
        assert main(["export", reference]) == 0
        bundle = load_bundle("model.fpcg")
        assert bundle.manifest["source"]["run_id"] == run.info.run_id
        assert bundle.manifest["source"]["metrics"]["test/f1"] == pytest.approx(run.data.metrics["test/f1"])

    served = mlflow.pyfunc.load_model("models:/fetal@champion")
    assert served.metadata.signature.inputs.inputs[0].shape == (-1, 2)
    expected = bundle.pipeline.run(Recording(recording.signals, bundle.layout))
    np.testing.assert_array_equal(served.predict(recording.signals.T)["beats_s"], expected.beats.time_s)
    assert not list(workspace.rglob("*.pkl"))

    exported = Path("model.fpcg").read_bytes()
    save_bundle(build_pipeline(bundle.layout, "rls"), bundle.layout, "other/model.fpcg")
    store.client.log_artifact(run.info.run_id, "other/model.fpcg")
    capsys.readouterr()
    for reference, advice in (
        (run.info.run_id, "disagree"),
        ("models:/fetal@nobody", "nobody"),
        ("f" * 32, "No runs"),
    ):
        assert main(["export", reference]) == 1
        assert advice in capsys.readouterr().err
    assert Path("model.fpcg").read_bytes() == exported
