"""The two rigs' targets on mixtures of real heart sounds, from the file to what `fpcg analyze` writes."""

import json

import numpy as np
import pytest
import soundfile

from fpcg_ml.cli.main import main
from fpcg_ml.metrics.beats import score_beats
from fpcg_ml.metrics.signal import sdr_db


@pytest.mark.parametrize("number", [1, 2, 3])
@pytest.mark.parametrize(
    ("sensor", "suffix", "least_sdr_db"), [("interferometer", "csv", 18.0), ("piezo", "txt", 15.0)]
)
def test_analyze_recovers_the_fetal_sound_and_beats(
    real_data, tmp_path, sensor, suffix, least_sdr_db, number
):
    folder, stem = real_data / "mixtures", f"{sensor}_{number}"
    assert (
        main(["analyze", str(folder / f"{stem}.{suffix}"), "--sensor", sensor, "--out", str(tmp_path)]) == 0
    )
    truth, fetal = (
        soundfile.read(p)[0] for p in (folder / f"truth_{number}.wav", tmp_path / stem / "fetal.wav")
    )
    labels, beats = (
        np.loadtxt(p, skiprows=1) for p in (folder / f"beats_{number}.csv", tmp_path / stem / "beats.csv")
    )
    summary = json.loads((tmp_path / stem / "summary.json").read_text())
    sdr, f1 = sdr_db(truth, fetal), score_beats(labels, beats).f1
    print(
        f"{stem}: {summary['model']}, SDR {sdr:.1f} dB, F1 {f1:.1f} %, coverage {summary['coverage']:.1f} %"
    )
    assert sdr >= least_sdr_db
    assert f1 >= 96.5
    assert 50 < summary["maternal_bpm"] < summary["median_fhr_bpm"] - 15
    assert 8 < summary["breathing_per_min"] < 30
    assert ("loose_sensor" in [notice["code"] for notice in summary["notices"]]) == (stem == "piezo_2")
