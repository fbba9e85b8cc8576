import pytest

from fpcg_ml.recording import Layout
from fpcg_ml.runtime.bundle import save_bundle
from fpcg_ml.runtime.pipeline import build_pipeline
from fpcg_ml.runtime.probe import record_probe
from fpcg_ml.tracking.logged_model import log_pipeline_model
from fpcg_ml.tracking.tracker import tracked_run


@pytest.fixture(scope="session")
def shipped():
    layout = Layout(1000.0, ("belly",), (0,))
    pipeline = build_pipeline(layout, "none", "peaks")
    return pipeline, layout, record_probe(pipeline, layout)


@pytest.fixture
def make_run(project, shipped):
    """Makes a run with a real bundle and given validation metrics, and returns its logged model's URI."""
    pipeline, layout, probe = shipped

    def make(name, tags=(), store=None, experiment="fpcg", **metrics):
        store = store or project.store
        with tracked_run(store, experiment, name, dict(tags)) as tracker:
            tracker.log_metrics(metrics, prefix="val/")
            if "fpcg.not_exportable" not in tags:
                path = tracker.artifacts / "model.fpcg"
                save_bundle(pipeline, layout, path, {"run_id": tracker.run_id, "run_name": name})
                tracker.set_tags({"fpcg.bundle": "true"})
                return log_pipeline_model(store, tracker.run_id, path, probe)

    return make
