import csv
import json
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import soundfile

from fpcg_ml.cli.main import main
from fpcg_ml.datasets import load_folder
from fpcg_ml.formats import read_recording
from fpcg_ml.metrics.beats import score_beats
from fpcg_ml.metrics.signal import sdr_db
from fpcg_ml.recording import Layout
from fpcg_ml.runtime.analysis.input_watch import InputWatch
from fpcg_ml.runtime.bundle import save_bundle
from fpcg_ml.runtime.pipeline import build_pipeline
from fpcg_ml.simulate import simulate_pcg
from fpcg_ml.simulate.ecg import simulate_ecg
from fpcg_ml.simulate.writers import write_csv, write_wav

FILES = {"fetal.wav", "beats.csv", "fhr.csv", "summary.json", "report.html"}


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def analyze(*arguments):
    return main(["analyze", *map(str, arguments), "--out", "out"])


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def microphone(path, seed=0, duration_s=12, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, simulate_pcg(seed, duration_s, 12, **options).signals[1], 1000, "FLOAT")
    return path


def test_the_results_are_the_pipelines_and_match_the_truth(tmp_path):
    made = simulate_pcg(0, 40, -5, "reduced_variability", maternal_bpm=80, moves_per_min=0, fs=4000)
    write_wav(made, tmp_path / "two.wav")
    assert analyze("two.wav", "--thoracic", 1, "--abdominal", 2) == 0
    folder = tmp_path / "out/two"
    assert {path.name for path in folder.iterdir()} == FILES | {"two.beats.txt"}

    read = read_recording("two.wav", thoracic=1, abdominal=2)
    output = build_pipeline(read.layout).run(read)
    fetal, fs = soundfile.read(folder / "fetal.wav", dtype="float32")
    assert (fs, fetal.shape, soundfile.info(folder / "fetal.wav").subtype) == (1000, (40_000,), "FLOAT")
    np.testing.assert_array_equal(fetal, output.fetal.astype(np.float32))
    assert sdr_db(made.truth.fetal[::4], fetal) > 3

    assert (folder / "beats.csv").read_text().startswith("time_s\n")
    beats_s = np.loadtxt(folder / "beats.csv", skiprows=1)
    np.testing.assert_allclose(beats_s, output.beats.time_s, atol=5e-5)
    assert score_beats(made.truth.beats_s, beats_s).f1 > 85

    header, *rows = csv.reader((folder / "fhr.csv").read_text().splitlines())
    assert header == ["time_s", "fhr_bpm", "quality"]
    assert [float(row[0]) for row in rows] == [point / 4 for point in range(160)]
    assert [row[1] == "" for row in rows] == np.isnan(output.rates.bpm).tolist()
    assert summary(folder)["coverage"] == pytest.approx(100 * np.isfinite(output.rates.bpm).mean(), abs=1e-3)
    assert summary(folder)["median_fhr_bpm"] == pytest.approx(made.meta["baseline_bpm"], abs=2)
    assert summary(folder)["maternal_bpm"] == pytest.approx(
        60 / np.diff(made.truth.maternal_beats_s).mean(), abs=3
    )


def test_the_simulators_deceleration_reaches_the_summary(tmp_path):
    made = simulate_pcg(0, 240, 12, "variable", artefacts_per_min=0)
    soundfile.write("rec.wav", made.signals[1], 1000, "FLOAT")
    assert analyze("rec.wav", "--detector", "tracker") == 0
    (true,) = [event for event in made.truth.events if event.amplitude_bpm]
    (found,) = summary(tmp_path / "out/rec")["ctg"]["events"]
    assert found["kind"] == true.kind
    assert found["start_s"] == pytest.approx(true.start_s, abs=8)
    assert found["amplitude_bpm"] == pytest.approx(true.amplitude_bpm, abs=8)


def test_a_gap_is_signal_loss(tmp_path, capsys):
    sound = simulate_pcg(0, 40, 12).signals[1]
    sound[15_000:25_000] = np.nan
    soundfile.write("gap.wav", sound, 1000, "FLOAT")
    assert analyze("gap.wav") == 0
    trace = np.genfromtxt("out/gap/fhr.csv", delimiter=",", skip_header=1)
    assert np.isnan(trace[62:98, 1]).all() and np.isfinite(trace[140:155, 1]).all()
    assert not soundfile.read("out/gap/fetal.wav")[0][15_000:25_000].any()
    assert "missing for 10.000 s" in capsys.readouterr().err


def test_one_microphone_saved_as_stereo_is_no_chest_sensor(tmp_path):
    chest, belly = simulate_pcg(0, 12, -20).signals
    dither = np.random.default_rng(0).normal(0, belly.std() / 100, len(belly))
    soundfile.write("copy.wav", np.c_[belly + dither, belly], 1000, "FLOAT")
    soundfile.write("pair.wav", np.c_[chest, belly], 1000, "FLOAT")
    assert analyze("copy.wav", "pair.wav", "--thoracic", 1, "--abdominal", 2, "--model", "nlms") == 0
    for name, is_copy in (("copy", True), ("pair", False)):
        codes = [notice["code"] for notice in summary(tmp_path / "out" / name)["notices"]]
        assert ("same_channels" in codes) == is_copy


def test_several_unnamed_channels_point_to_the_other_sensors(capsys):
    np.savetxt("bare.csv", np.random.default_rng(0).normal(size=(50, 3)), delimiter=",")
    assert analyze("bare.csv", "--fs", 1000) == 1
    assert "--sensor piezo" in capsys.readouterr().err


def test_noise_gets_no_headline_rate(tmp_path, capsys):
    soundfile.write("noise.wav", np.random.default_rng(0).normal(0, 0.1, 60_000), 1000)
    assert analyze("noise.wav") == 0
    assert summary(tmp_path / "out/noise")["median_fhr_bpm"] is None
    assert "No steady fetal rate" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("samples", "cause"),
    [
        (np.zeros(0), "empty"),
        (np.zeros(9000), "silent"),
        (np.full(9000, 0.25), "silent"),
        (np.full(9000, np.nan), "missing"),
        (np.sin(np.arange(900)), "too short"),
    ],
)
@pytest.mark.parametrize("suffix", ["wav", "csv"])
def test_useless_input_is_named_and_leaves_nothing(tmp_path, capsys, samples, cause, suffix):
    soundfile.write("bad.wav", samples, 1000, "FLOAT")
    np.savetxt(
        "bad.csv", np.c_[np.arange(len(samples)) / 1000, samples], "%g", ",", header="time,pcg", comments=""
    )
    assert analyze(f"bad.{suffix}") == 1
    message = capsys.readouterr().err
    assert f"bad.{suffix}" in message and "Unexpected" not in message
    assert cause in message or (suffix == "csv" and "no " in message.lower())
    assert not list(tmp_path.glob("out/*"))


def test_a_truncated_file_says_so(tmp_path, capsys):
    path = microphone(tmp_path / "cut.wav", duration_s=20)
    path.write_bytes(path.read_bytes()[:40_000])
    analyze(path)
    assert "truncated" in "".join(capsys.readouterr()).lower()


def test_a_batch_outlives_a_bad_file_and_equal_stems_stay_apart(tmp_path, capsys):
    first, second = microphone(tmp_path / "a/rec.wav"), microphone(tmp_path / "b/rec.wav", duration_s=9)
    (tmp_path / "broken.wav").write_bytes(b"RIFF")
    for order in ([first, "broken.wav", second], [second, "broken.wav", first]):
        assert analyze(*order) == 1
        assert "1 of 3 files failed" in capsys.readouterr().err
        assert {path.name: summary(path)["duration_s"] for path in (tmp_path / "out").iterdir()} == {
            "rec": 12,
            "rec-2": 9,
        }


def test_a_rerun_replaces_its_results_and_keeps_the_users_notes(tmp_path):
    path = microphone(tmp_path / "rec.wav")
    analyze(path)
    (tmp_path / "out/rec/notes.txt").write_text("mine")
    assert analyze(path, "--model", "bandpass") == 0
    assert summary(tmp_path / "out/rec")["model"] == "bandpass"
    assert (tmp_path / "out/rec/notes.txt").read_text() == "mine"


def test_a_failed_rerun_keeps_the_earlier_results(tmp_path):
    analyze(microphone(tmp_path / "rec.wav"))
    before = {path: path.read_bytes() for path in tmp_path.glob("out/*/*")}
    soundfile.write("rec.wav", np.zeros(9000), 1000)
    assert analyze("rec.wav") == 1
    assert {path: path.read_bytes() for path in tmp_path.glob("out/*/*")} == before


@pytest.mark.parametrize("users_file", ["rec", "rec/beats.csv", "rec/summary.json", "rec/rec.beats.txt"])
def test_a_users_file_in_the_way_is_never_replaced(tmp_path, users_file):
    path = tmp_path / "out" / users_file
    path.parent.mkdir(parents=True)
    path.write_text("[1]")
    assert analyze(microphone(tmp_path / "rec.wav")) == 0
    assert path.read_text() == "[1]"
    assert {path.name for path in (tmp_path / "out/rec-2").iterdir()} == FILES | {"rec.beats.txt"}


def test_a_file_in_place_of_the_folder_is_named(tmp_path, capsys):
    (tmp_path / "out").write_text("mine")
    assert analyze(microphone(tmp_path / "rec.wav")) == 1
    assert "another --out" in capsys.readouterr().err


def test_a_bundle_brings_its_sensor_and_gives_what_its_method_gives(tmp_path, capsys):
    made = simulate_pcg(0, 32, sensor="interferometer")
    write_csv(made, tmp_path / "rec.csv")
    save_bundle(build_pipeline(made.layout, "rls"), made.layout, "model.fpcg")
    results = []
    for options in (["--model", "model.fpcg"], ["--model", "rls", "--sensor", "interferometer"]):
        assert analyze("rec.csv", *options, "--detector", "peaks") == 0
        results.append([(tmp_path / "out/rec" / name).read_bytes() for name in ("fetal.wav", "beats.csv")])
    assert results[0] == results[1]
    assert "--thoracic T1,T2,T3" in capsys.readouterr().out
    breathing_per_min = summary(tmp_path / "out/rec")["breathing_per_min"]
    assert breathing_per_min == pytest.approx(made.truth.breathing_per_min, abs=1.5)
    assert analyze("rec.csv", "--model", "model.fpcg", "--sensor", "ecg") == 1


def test_a_calibration_reaches_the_front_end(tmp_path, capsys):
    made = simulate_pcg(0, 8, sensor="interferometer")
    write_csv(made, tmp_path / "rec.csv")
    assert analyze("rec.csv", "--sensor", "interferometer", "--save-calibration", "rig.json") == 0
    options = ["rec.csv", "--sensor", "interferometer", "--calibration", "rig.json"]
    assert analyze(*options) == 0
    assert analyze(*options, "--thoracic", "none") == 1
    assert "calibration is for 2 sensors" in capsys.readouterr().err


def test_an_ecg_gets_its_t_qrs(tmp_path):
    write_csv(simulate_ecg(0, 60, -5, t_qrs=0.3, noise_db=25), tmp_path / "rec.csv")
    assert analyze("rec.csv", "--sensor", "ecg") == 0
    assert summary(tmp_path / "out/rec")["t_qrs"] == pytest.approx(0.3, abs=0.1)
    assert "Averaged beat" in (tmp_path / "out/rec/report.html").read_text(encoding="utf-8")


def test_a_canceller_builds_its_reference_for_an_ecg_with_no_chest_lead(tmp_path):
    write_csv(simulate_ecg(0, 8), tmp_path / "rec.csv")
    roles = ["--abdominal", "3,4,5,6", "--thoracic", "none"]
    assert analyze("rec.csv", "--sensor", "ecg", "--model", "rls", *roles) == 0
    assert "RlsCanceller" in summary(tmp_path / "out/rec")["stages"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--model nlsm", "nlms"),
        ("--model gone.fpcg", "no bundle"),
        ("--detector best", "peaks"),
        ("--jobs 0", "1 or more"),
        ("--lead 2", "--sensor ecg"),
        ("--rate fast", "interval"),
        ("--calibration rig.json", "--sensor interferometer"),
    ],
)
def test_a_bad_option_is_reported_once_for_a_batch(capsys, options, cause):
    assert analyze("a.wav", "b.wav", *options.split()) == 1
    (message,) = capsys.readouterr().err.splitlines()
    assert cause in message


def test_no_heavy_library_is_imported(tmp_path):
    microphone(tmp_path / "rec.wav")
    script = (
        "import sys; from fpcg_ml.cli.main import main; code = main(['analyze', 'rec.wav', '--out', 'out']); "
        "print(code, {'torch', 'lightning', 'mlflow', 'matplotlib', 'sklearn', 'pandas'} & set(sys.modules))"
    )
    printed = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout
    assert printed.splitlines()[-1] == "0 set()"


@pytest.mark.parametrize("chunk", [997, 1_000_000])
def test_kept_excerpts_stay_few_and_cover_any_length(chunk):
    watch, ramp = InputWatch(Layout(100.0, ("a",), (0,))), np.arange(500_000.0)[None]
    for start in range(0, ramp.shape[1], chunk):
        watch.push(ramp[:, start : start + chunk])
    excerpts = watch.excerpts_of(0)
    assert 64 <= len(excerpts) <= 128 and max(excerpts) > 4900
    for start_s, excerpt in excerpts.items():
        np.testing.assert_array_equal(excerpt, 100 * start_s + np.arange(400))


@pytest.mark.parametrize(("chest", "is_checked"), [("none", False), ("1", True), ("3", False)])
def test_only_a_chest_channel_that_hears_her_checks_against_the_mother(tmp_path, chest, is_checked):
    soundfile.write("rec.wav", np.c_[simulate_pcg(0, 15, 5).signals.T, np.zeros(15_000)], 1000, "FLOAT")
    assert analyze("rec.wav", "--abdominal", 2, "--thoracic", chest, "--model", "none") == 0
    assert summary(tmp_path / "out/rec")["mother_checked"] is is_checked
    assert ("Not checked against" in (tmp_path / "out/rec/report.html").read_text("utf-8")) != is_checked


def test_offline_results_are_the_offline_pipelines_and_say_so(tmp_path):
    read = read_recording(microphone(tmp_path / "rec.wav"))
    for flags, mode in (([], "streaming"), (["--offline"], "offline")):
        assert analyze("rec.wav", *flags) == 0
        assert summary(tmp_path / "out/rec")["mode"] == mode
        assert f"{mode} mode" in (tmp_path / "out/rec/report.html").read_text("utf-8")
    expected_s = build_pipeline(read.layout).offline().run(read).beats.time_s
    np.testing.assert_allclose(np.loadtxt("out/rec/beats.csv", skiprows=1), expected_s, atol=5e-5)


def test_the_label_track_beside_its_recording_is_its_truth(tmp_path):
    sound = simulate_pcg(0, 30, 12).signals[1]
    sound[12_000:18_000] = np.nan
    (tmp_path / "mine").mkdir()
    soundfile.write("mine/rec.wav", sound, 1000, "FLOAT")
    assert analyze("mine/rec.wav") == 0
    shutil.copy("out/rec/rec.beats.txt", "mine")
    (recording,) = load_folder("mine")
    np.testing.assert_allclose(recording.truth.beats_s, np.loadtxt("out/rec/beats.csv", skiprows=1))
    assert recording.truth.is_labelled(np.array([8.0, 15.0, 26.0])).tolist() == [True, False, True]


def test_a_rerun_never_replaces_corrected_labels(tmp_path):
    analyze(microphone(tmp_path / "rec.wav"))
    labels = tmp_path / "out/rec/rec.beats.txt"
    labels.write_text(corrected := "0.1\t0.1\tS1\n" + labels.read_text())
    assert analyze("rec.wav") == 0
    assert labels.read_text() == corrected and (tmp_path / "out/rec-2/rec.beats.txt").exists()


def test_an_ecg_is_shown_in_its_clearest_lead_or_in_the_one_asked_for(tmp_path, capsys):
    made = simulate_ecg(0, 20, -5, noise_db=25)
    signals, rows = made.signals.copy(), list(made.layout.abdominal)
    noisy = [row for row in rows if row != rows[2]]
    signals[noisy] += 0.3 * signals[noisy].std() * np.random.default_rng(0).normal(size=signals[noisy].shape)
    write_csv(replace(made, signals=signals), tmp_path / "rec.csv")
    read = read_recording("rec.csv", sensor="ecg")
    leads = build_pipeline(read.layout).run(read).signals.abdominal.astype(np.float32)
    for flags, lead in (([], 2), (["--lead", rows[1] + 1], 1)):
        assert analyze("rec.csv", "--sensor", "ecg", *flags) == 0
        assert summary(tmp_path / "out/rec")["lead"] == made.layout.names[rows[lead]]
        np.testing.assert_array_equal(soundfile.read("out/rec/fetal.wav", dtype="float32")[0], leads[lead])
        assert len(list(tmp_path.glob("out/rec/*"))) == len(FILES) + 1
    assert analyze("rec.csv", "--sensor", "ecg", "--lead", 1) == 1
    assert "one abdominal lead" in capsys.readouterr().err


def test_many_jobs_write_and_print_what_one_does(tmp_path, capsys):
    paths = [microphone(tmp_path / f"{seed}/rec.wav", seed, 20 - 6 * seed) for seed in range(3)]
    outcomes = []
    for jobs in (1, 2):
        assert analyze(*paths, "gone.wav", "--jobs", jobs) == 1
        written = {path: path.is_file() and path.read_bytes() for path in (tmp_path / "out").rglob("*")}
        outcomes.append((written, capsys.readouterr().out))
        shutil.rmtree("out")
    assert outcomes[0] == outcomes[1]


@pytest.mark.parametrize("chest", [("--thoracic", 1), ()])
def test_one_file_on_two_cores_gives_what_one_core_does(tmp_path, chest):
    write_wav(simulate_pcg(0, 70, -5), tmp_path / "two.wav")
    outcomes = []
    for jobs in (1, 2):
        assert analyze("two.wav", *chest, "--abdominal", 2, "--jobs", jobs) == 0
        outcomes.append({name: (tmp_path / "out/two" / name).read_bytes() for name in FILES})
    assert outcomes[0] == outcomes[1]


def test_a_real_record_gives_a_believable_trace(tmp_path, real_data):
    assert analyze(real_data / "fpcgdb/fetal_PCG_p06_GW_36.hea") == 0
    found = summary(tmp_path / "out/fetal_PCG_p06_GW_36")
    assert found["coverage"] > 70 and 130 < found["ctg"]["baseline_bpm"] < 145
