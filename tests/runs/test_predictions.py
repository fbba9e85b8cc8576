from dataclasses import replace

import numpy as np
import pytest
import soundfile

from fpcg_ml.errors import FpcgError
from fpcg_ml.metrics.scoring import summarize
from fpcg_ml.runs.predictions import check_predictions, predictions_digest, read_prediction, score_prediction
from fpcg_ml.simulate import simulate_pcg


@pytest.fixture(scope="module")
def recording():
    return replace(simulate_pcg(seed=1, duration_s=12), name="day [1].a")


def scored(folder, recording):
    return score_prediction(recording, read_prediction(folder, recording))


def write(folder, recording, suffix, head, rows):
    (folder / f"{recording.name}.{suffix}").write_text("\n".join([*filter(None, [head]), *rows]) + "\n")


@pytest.mark.parametrize(
    ("suffix", "head", "row"),
    [
        ("beats.csv", "time_s", lambda t, fs: f"{t:.3f}"),
        ("beats.csv", "sample", lambda t, fs: f"{t * fs:.0f}"),
        ("beats.txt", "", lambda t, fs: f"{t:.3f}\t{t:.3f}\tS1"),
    ],
)
def test_true_beats_score_fully_and_get_no_waveform_score(tmp_path, recording, suffix, head, row):
    write(tmp_path, recording, suffix, head, [row(t, recording.layout.fs) for t in recording.truth.beats_s])
    metrics = scored(tmp_path, recording).metrics
    assert metrics["f1"] == 100
    assert metrics["fhr_mae"] < 2
    assert "sdr" not in metrics


def test_a_missing_record_is_named_and_all_missed(tmp_path, recording):
    write(tmp_path, recording, "beats.csv", "time_s", map(str, recording.truth.beats_s))
    other = replace(recording, name="other")
    (warning,) = check_predictions(tmp_path, [recording, other])
    assert warning.endswith("all missed: other")
    assert "other.beats.csv" in read_prediction(tmp_path, other).notices[0].message
    assert summarize([scored(tmp_path, recording), scored(tmp_path, other)])["sensitivity"] == 50


def test_a_guess_about_a_file_of_beats_is_told(tmp_path, recording):
    write(tmp_path, recording, "beats.csv", "", (f"{each:.3f},0.06" for each in recording.truth.beats_s))
    (warning,) = check_predictions(tmp_path, [recording])
    assert f"{recording.name}.beats.csv" in warning
    assert "duration" in warning


@pytest.mark.parametrize("head", ["", "time_s", "s1"])
def test_a_file_without_beats_is_a_tool_that_found_none(tmp_path, recording, head):
    write(tmp_path, recording, "beats.csv", head, [])
    assert scored(tmp_path, recording).metrics["f1"] == 0


def test_rates_keep_their_losses_and_get_no_beat_score(tmp_path, recording):
    rows = [f"{t},{'' if 4 < t < 7 else 130 + t}" for t in np.arange(0.5, 12)]
    write(tmp_path, recording, "fhr.csv", "time_s,fhr_bpm", rows)
    expected = np.repeat(np.arange(130.5, 142), 4)
    expected[16:28] = np.nan
    np.testing.assert_array_equal(
        np.isnan(bpm := read_prediction(tmp_path, recording).rates.bpm), np.isnan(expected)
    )
    np.testing.assert_array_equal(bpm[2::4], expected[2::4])
    assert "f1" not in scored(tmp_path, recording).metrics


def test_a_rate_at_each_beat_has_no_false_gaps(tmp_path, recording):
    beats_s = recording.truth.beats_s
    write(tmp_path, recording, "fhr.csv", "time_s,fhr_bpm", [f"{t},140" for t in beats_s])
    assert scored(tmp_path, recording).metrics["coverage"] == 100


def test_the_true_signal_scores_highly_and_its_beats_are_found(tmp_path, recording):
    path = tmp_path / f"{recording.name}.fetal.wav"
    soundfile.write(path, recording.truth.fetal, round(recording.layout.fs), subtype="FLOAT")
    metrics = scored(tmp_path, recording).metrics
    assert min(metrics["sdr"], metrics["snr_out"]) > 50
    assert metrics["f1"] > 90
    assert "default detector" in check_predictions(tmp_path, [recording])[0]

    before = predictions_digest(tmp_path)
    soundfile.write(path, recording.truth.fetal[:3000], round(recording.layout.fs))
    assert predictions_digest(tmp_path) != before
    with pytest.raises(FpcgError, match="as long as"):
        read_prediction(tmp_path, recording)


def test_a_wrong_folder_is_refused_with_its_cause(tmp_path, recording):
    for folder, cause in ((tmp_path / "absent", "not a folder"), (tmp_path, "holds no predictions")):
        with pytest.raises(FpcgError, match=cause):
            check_predictions(folder, [recording])
    write(tmp_path, recording, "beats.csv", "time_s", [str(100.1 + 0.4 * n) for n in range(9)])
    with pytest.raises(FpcgError, match=r"named day1.*files are for day \[1\]"):
        check_predictions(tmp_path, [replace(recording, name="day1")])
    with pytest.raises(FpcgError, match="lasts 12 s"):
        read_prediction(tmp_path, recording)
