import pytest

from fpcg_ml.errors import FpcgError
from fpcg_ml.studies import piezo_paper, svr_paper
from fpcg_ml.studies.tuning import tune


def test_tuning_starts_from_the_shipped_settings_and_climbs():
    def score(stages):
        return -abs(stages[0].window_s - 10)

    assert tune(["rate/direct"], score, trials=1, seed=0) == {"direct.window_s": 4.0}
    assert tune(["rate/direct"], score, trials=20, seed=0)["direct.window_s"] == pytest.approx(10, abs=1)


def test_a_small_piezo_study_shows_that_separation_helps():
    result = piezo_paper.run(mixings=3, subjects=3, validation_subjects=1, duration_s=12, trials=1)
    assert result.metrics["test/bursts/sdr"] > result.metrics["test/none/sdr"] + 10
    assert min(row["median error"] for row in result.tables["lag_sweep"]) < 0.1
    assert set(result.figures) == {"lag_sweep", "mean_rates"}


def test_a_small_svr_study_shows_that_weighting_helps(monkeypatch):
    monkeypatch.setattr(svr_paper, "_RHYTHM_S", 40.0)
    metrics = svr_paper.run(subjects=1, validation_subjects=1, duration_s=4, trials=1).metrics
    assert metrics["test/svr/white_0db/shipped/snr_out"] > 5
    direct, weighted = (
        metrics[f"test/{name}/faults_10/shipped/fhr_mae"] for name in ("direct", "auto_weight")
    )
    assert weighted < direct / 2


def test_a_study_refuses_too_few_subjects():
    with pytest.raises(FpcgError, match="subjects"):
        piezo_paper.run(subjects=2)
