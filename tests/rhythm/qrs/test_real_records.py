import json

import numpy as np
import pytest

from fpcg_ml.cli.main import main
from fpcg_ml.datasets import load_dataset
from fpcg_ml.metrics.scoring import score_output, summarize
from fpcg_ml.runtime.pipeline import build_pipeline
from fpcg_ml.studies import real_cancellation
from fpcg_ml.studies.ecg_cases import first_seconds, irregular, with_leads
from fpcg_ml.studies.fetal_qrs import fold_numbers


@pytest.fixture(scope="module")
def sets(real_data):
    return {name: load_dataset(name, real_data) for name in ("cinc2013", "adfecgdb", "daisy", "nifecgdb")}


def analysed(recording, model=None):
    return build_pipeline(recording.layout, model).run(recording)


@pytest.mark.parametrize(("name", "least_f1"), [("cinc2013", 98.6), ("adfecgdb", 99.3)])
def test_fetal_qrs_f1(sets, name, least_f1):
    minutes = [first_seconds(each, 60) for each in sets[name]]
    assert summarize([score_output(each, analysed(each)) for each in minutes])["f1"] >= least_f1


def test_a_burst_of_noise_does_not_make_the_mother_a_loud_fetus(sets):
    (recording,) = (first_seconds(each, 15) for each in sets["cinc2013"] if each.name == "a18")
    signals = analysed(recording).signals
    left, removed = (np.diff(rows[:, 5000:14000]).std() for rows in (signals.abdominal, signals.thoracic))
    assert left < 0.5 * removed


def test_irregular_rhythms_in_real_noise(sets):
    groups = irregular(sets["cinc2013"][:9], seed=0)
    for kind, least_f1 in (("premature", 93.5), ("dropped", 93.5), ("blocked", 91.0)):
        assert summarize([score_output(each, analysed(each)) for each in groups[kind]])["f1"] >= least_f1


def test_a_faint_fetus_in_one_lead_is_found_by_its_steady_rhythm(sets):
    records = {each.name: each for each in sets["cinc2013"]}
    leads = [with_leads(records[name], [row]) for name, row in (("a32", 0), ("a57", 3), ("a73", 3))]
    assert summarize([score_output(each, analysed(each)) for each in leads])["f1"] >= 88


def test_a_woman_in_both_sets_has_one_fold(sets):
    records = sets["cinc2013"] + sets["adfecgdb"]
    fold_of = dict(zip((each.name for each in records), fold_numbers(records, 5), strict=True))
    assert [fold_of[name] for name in ("a04", "a13", "a19")] == [
        fold_of[name] for name in ("r01", "r04", "r07")
    ]
    assert set(fold_of.values()) == set(range(5))


def test_the_scalp_lead_is_never_loaded(sets):
    assert all(name.startswith("Abdomen") for each in sets["adfecgdb"] for name in each.layout.names)


def test_real_chest_leads_show_no_fetal_rate(sets):
    for recording in sets["daisy"] + sets["nifecgdb"]:
        output = analysed(with_leads(first_seconds(recording, 60), recording.layout.thoracic))
        assert np.isnan(output.rates.bpm).all()
        assert np.isfinite(output.maternal_rates.bpm).mean() > 0.7


def test_anfis_leaves_the_fetal_beats_taller_than_the_mother_s(real_data):
    metrics = real_cancellation.run(["anfis"], root=real_data, duration_s=30).metrics
    for record in ("foetal_ecg", "ecgca300", "ecgca473"):
        before, after = (
            metrics[f"test/{record}/{model}/fetal_over_maternal_db"] for model in ("none", "anfis")
        )
        assert before < -5 < 3 < after


@pytest.mark.parametrize(
    ("file", "fetal_bpm"),
    [
        ("cinc2013_set_a/a04.hea", 129),
        ("cinc2013_set_a/text_form/a64.csv", 136),
        ("adfecgdb/r07.edf", 126),
        ("nifecgdb/ecgca300.edf", 162),
        ("daisy/foetal_ecg.dat", 134),
    ],
)
def test_analyze_needs_only_the_sensor(real_data, tmp_path, file, fetal_bpm):
    assert main(["analyze", str(real_data / file), "--sensor", "ecg", "--out", str(tmp_path)]) == 0
    (folder,) = (path.parent for path in tmp_path.glob("*/summary.json"))
    trace = np.genfromtxt(folder / "fhr.csv", delimiter=",", names=True)
    assert np.nanmedian(trace["fhr_bpm"]) == pytest.approx(fetal_bpm, abs=3)
    assert "Direct_1" not in json.loads((folder / "summary.json").read_text())["abdominal"]
