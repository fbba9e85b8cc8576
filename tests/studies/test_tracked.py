import pytest

from fpcg_ml.cli.main import main
from fpcg_ml.runtime.bundle import load_bundle
from fpcg_ml.runtime.probe import BUNDLE_ARTIFACT
from fpcg_ml.studies import anfis_paper
from fpcg_ml.tracking.store import open_store


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("runs")


@pytest.mark.parametrize(("model", "learning"), [("anfis2", "hybrid"), ("anfis", "backprop")])
def test_anfis_trains_under_lightning_and_explains_itself(folder, monkeypatch, model, learning):
    monkeypatch.chdir(folder)
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    # Three training windows in batches of two, each ending in a piece of one sample.
    small = ["data.records=5", "data.duration_s=16.001", "data.snr_db=-16", "data.state=normal"]
    fit = [
        "fit.batch_size=2",
        "fit.lr=0.01",
        "fit.truncation_s=4",
        "trainer.max_epochs=3",
        "tracking.plots=false",
    ]
    assert (
        main(["run", "data=synthetic_ecg", f"model={model}", f"model.learning={learning}", *small, *fit]) == 0
    )

    store = open_store()
    run = next(store.runs())
    losses = [point.value for point in store.client.get_metric_history(run.info.run_id, "train/loss")]
    assert losses[-1] < losses[0]
    assert run.data.metrics["test/snr_improvement"] > 12
    assert run.data.metrics["test/t_qrs_error"] < 0.1
    rules, plot, bundle = (
        store.download(run.info.run_id, name, folder / learning)
        for name in ("trained/anfis_rules.txt", "trained/anfis_memberships.png", BUNDLE_ARTIFACT)
    )
    assert rules.read_text().startswith("1. IF lead1[n-0] is near ")
    assert "THEN y = 0 + 0 *" not in rules.read_text()
    assert plot.read_bytes().startswith(b"\x89PNG")
    assert load_bundle(bundle).pipeline.extractors[-1].premises is not None


def test_a_small_paper_study_ranks_anfis_over_the_linear_filter():
    result = anfis_paper.run(["ftf", "anfis2"], subjects=1, duration_s=8, validation_s=4, trials=1)
    assert result.metrics["test/anfis2/snr_improvement"] > result.metrics["test/ftf/snr_improvement"] + 3
    rows = result.tables["tables_1_and_3"]
    assert [row["paper improvement"] for row in rows if row["method"] == "anfis2"] == [
        12.91,
        25.03,
        19.19,
        17.19,
    ]
    assert "taps=32" in result.tables["settings"][0]["settings"]
