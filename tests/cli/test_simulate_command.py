import csv
import shlex

import numpy as np
import pytest

from fpcg_ml.cli.main import main
from fpcg_ml.formats import read_recording
from fpcg_ml.simulate import simulate_pcg
from fpcg_ml.simulate.writers import WRITERS


def simulate(folder, *options):
    return main(["simulate", "--out", str(folder), "--duration", "8", *options])


def manifest(folder):
    return list(csv.DictReader((folder / "manifest.csv").read_text().splitlines()))


@pytest.mark.parametrize("file_format", WRITERS)
@pytest.mark.parametrize(("sensor", "fs"), [("interferometer", 1000), ("piezo", 3000), ("pvdf", 8000)])
def test_each_format_reads_back_with_its_gaps(tmp_path, sensor, fs, file_format):
    options = ["--sensor", sensor, "--format", file_format, "--dropouts", "30", "--fs", str(fs)]
    assert simulate(tmp_path, *options) == 0
    (row,) = manifest(tmp_path)
    made = simulate_pcg(0, 8, sensor=sensor, dropouts_per_min=30, fs=fs)
    read = read_recording(tmp_path / row["file"], **{k: row[k] for k in ("sensor", "abdominal", "thoracic")})
    assert np.isnan(made.signals).any()
    np.testing.assert_allclose(read.signals, made.signals, rtol=1e-6)
    assert read.layout.fs == pytest.approx(fs, rel=1e-6)
    assert (read.layout.abdominal, read.layout.thoracic) == (made.layout.abdominal, made.layout.thoracic)
    assert file_format == "wav" or read.layout.names == made.layout.names


def test_the_recorded_data_module_reads_the_truth_back(tmp_path):
    from data_modules.recorded import RecordedDataModule

    assert (
        simulate(tmp_path, "--sensor", "interferometer", "--records", "2", "--seed", "5", "--snr", "-7") == 0
    )
    recordings = RecordedDataModule(root=tmp_path).recordings
    assert len(recordings) == 2
    for seed, read in enumerate(recordings, 5):
        made = simulate_pcg(seed, 8, -7, sensor="interferometer")
        assert (read.layout.sensor, read.meta["origin"], read.meta["snr_db"]) == (
            "interferometer",
            "simulated",
            -7,
        )
        np.testing.assert_allclose(read.truth.fetal, made.truth.fetal, atol=1e-6)
        np.testing.assert_allclose(read.truth.beats_s, made.truth.beats_s, atol=1e-4)
        np.testing.assert_allclose(read.truth.maternal_beats_s, made.truth.maternal_beats_s, atol=1e-4)
    assert recordings[0].subject != recordings[1].subject


@pytest.mark.parametrize("sensor", ["acoustic", "interferometer", "piezo", "pvdf", "ecg"])
def test_the_suggested_command_runs(tmp_path, monkeypatch, capsys, sensor):
    monkeypatch.chdir(tmp_path)
    assert simulate("my data", "--sensor", sensor) == 0
    suggestion = capsys.readouterr().out.splitlines()[-1]
    assert main(shlex.split(suggestion)[2:]) == 0
    assert (tmp_path / "results" / f"{sensor}_0" / "report.html").is_file()


@pytest.mark.parametrize("file_format", WRITERS)
def test_equal_options_give_equal_bytes(tmp_path, file_format):
    def written(name):
        simulate(tmp_path / name, "--format", file_format)
        return [path.read_bytes() for path in sorted((tmp_path / name).rglob("*.*"))]

    assert written("first") == written("second") != []


def test_a_second_run_adds_to_the_manifest(tmp_path):
    simulate(tmp_path, "--records", "2")
    simulate(tmp_path, "--records", "2", "--seed", "1", "--format", "csv")
    assert [row["file"] for row in manifest(tmp_path)] == [
        "acoustic_0.wav",
        "acoustic_1.csv",
        "acoustic_2.csv",
    ]


def test_a_users_manifest_is_left_alone(tmp_path, capsys):
    (tmp_path / "manifest.csv").write_text("file,subject\nmine.wav,anna\n")
    assert simulate(tmp_path) == 1
    assert "another --out" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["file,subject\nmine.wav,anna\n"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--state hypoxia", "--state"),
        ("--loose-sensor", "piezo"),
        ("--records 0", "--records"),
        ("--week 9", "week"),
    ],
)
def test_bad_options_write_nothing(tmp_path, capsys, options, cause):
    assert simulate(tmp_path / "out", *options.split()) == 1
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
