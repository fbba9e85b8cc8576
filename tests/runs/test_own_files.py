"""The user's configs and modules: which of them count, and what an edit to them does."""

import sys
from pathlib import Path

import pytest

import fpcg_ml
from fpcg_ml.runs.compose import Composer
from fpcg_ml.runs.search_space import find_space
from tests.training.test_tasks import OWN

STAGE = """
from dataclasses import dataclass
from fpcg_ml.stages import Extractor
from lab_gain import GAIN

@dataclass(frozen=True)
class Gain(Extractor):
    def start(self, empty):
        return None

    def process(self, state, chunk, final=False):
        return chunk.with_abdominal(GAIN * chunk.abdominal)
"""
GAIN = ("model._target_=lab_model.Gain", "detector=peaks")


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)


@pytest.fixture
def lab(project):
    write("lab_model.py", STAGE)
    write("lab_gain.py", "GAIN = 1\n")
    yield project
    for name in ("lab_model", "lab_gain"):
        sys.modules.pop(name, None)


def test_an_edit_takes_effect_in_the_same_process_and_replaces_the_old_runs(lab):
    lab.fpcg("run", "-m", *GAIN, "seed=0,1", "tracking.name=grid")
    write("lab_gain.py", "GAIN = 0\n")
    lab.fpcg("run", "-m", *GAIN, "seed=0", "tracking.name=grid")
    assert lab.runs()[-1].data.metrics["test/sdr"] == -60
    assert "test/rmse" not in lab.runs()[-1].data.metrics  # by which silence would lead
    _, row = lab.fpcg("compare", "--format", "csv", "--columns", "sdr").splitlines()
    assert "-60" in row  # so the old code's seed 1 is not pooled with it


def test_named_versions_of_a_model_each_keep_their_row(lab):
    lab.fpcg("run", *GAIN, "tracking.name=v1")
    write("lab_gain.py", "GAIN = 2\n")
    lab.fpcg("run", *GAIN, "tracking.name=v2")
    printed = lab.fpcg("compare")
    assert "(v1)" in printed
    assert "(v2)" in printed


def test_a_file_that_does_not_compile_is_named(lab):
    write("lab_gain.py", "GAIN = (\n")
    assert "lab_gain.py, line 1" in lab.fpcg("run", *GAIN, code=1)


def test_a_users_config_goes_before_a_shipped_one_of_its_name(project):
    write("conf/model/unet.yaml", f"_target_: {OWN}.Filter\n")
    write("conf/trainer/default.yaml", "of_another_program: 1\n")
    write("conf/search/nlms.yaml", "use: nlms\nspace: {model.taps: {choices: [7]}}\n")
    write("plan.yaml", "defaults:\n  - override /model: unet\nmodel: {gain: 2}\n")
    composer = Composer()
    for overrides in (["model=unet", "model.gain=2"], ["experiment=plan.yaml"]):
        config = composer.compose(overrides)
        assert (config.names["model"], config.stages["model"]) == (
            "unet",
            {"_target_": f"{OWN}.Filter", "gain": 2},
        )
        assert "of_another_program" not in config.recipe.trainer
    space = find_space(composer, composer.compose(["model=nlms"]), "nlms")
    assert space["model.taps"] == {"choices": [7]}
    assert "model.mu" in space


@pytest.mark.usefixtures("without_onnx")
def test_the_network_in_a_chain_is_what_trains(project):
    write("conf/model/mine.yaml", f"_target_: {OWN}.Filter\n")
    small = "data.records=4 data.duration_s=8 tracking.plots=false trainer.max_steps=1 detector=peaks"
    run = fpcg_ml.run(f"model=nlms+mine+bandpass model.gain=2 {small}")
    names = [type(stage).__name__ for stage in run.pipeline.extractors]
    assert names[1:3] == ["NlmsCanceller", "NetworkExtractor"]
    assert len(names) == 4
    assert fpcg_ml.load_module(run).gain == 2


def test_a_bundle_that_is_tested_on_its_own_training_women_gets_a_warning(project):
    project.fpcg("run", "model=nlms", "detector=peaks", "trainer.max_epochs=1")
    project.fpcg("export", "latest")
    project.fpcg("run", "model=model.fpcg")
    assert "learned from" not in project.stderr
    project.fpcg("run", "model=model.fpcg", "protocol=test_only")
    assert "model.fpcg learned from 3 of the women" in project.stderr


def test_settings_without_effect_are_named(project):
    project.fpcg("run", "model=none", "detector=peaks", "fit.batch_size=2", "tune.trials=3")
    assert "Nothing trains" in project.stderr
    assert "tune.trials=3 has no effect" in project.stderr


def test_a_default_pipeline_without_a_model_is_named_by_its_detector(project):
    project.fpcg("simulate", "--out", "made", "--duration", "8")
    one_microphone = ("data=recorded", "data.root=made", "data.abdominal=2", "data.thoracic=none")
    assert project.fpcg("run", *one_microphone, small=False).startswith("learned on recorded")
