import io
import json
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile

from fpcg_ml.cli.main import main
from tests.runtime.wire import of_type

ROLES = ["--thoracic", "1", "--abdominal", "2"]


def events_of(capsys):
    return [json.loads(line) for line in capsys.readouterr().out.splitlines()]


def analysed_beats_s(path, options, folder):
    assert main(["analyze", str(path), *options, "--out", str(folder)]) == 0
    return np.genfromtxt(folder / path.stem / "beats.csv", delimiter=",", names=True)["time_s"]


def test_any_chunk_size_gives_the_beats_of_analyze(bundle, recording, offline_s, tmp_path, capsys):
    wav = tmp_path / "a.wav"
    soundfile.write(wav, recording.signals.T, 1000, subtype="FLOAT")
    np.testing.assert_allclose(
        analysed_beats_s(wav, ["--model", str(bundle), *ROLES], tmp_path), offline_s, rtol=0, atol=5.01e-4
    )
    capsys.readouterr()
    printed = []
    for chunk in ([], ["--chunk", "3"], ["--chunk", "997"], ["--chunk", "1000000"]):
        assert main(["stream", str(bundle), str(wav), *ROLES, *chunk]) == 0
        printed.append(sorted(events_of(capsys), key=lambda event: event["type"]))
    assert of_type(printed[0], "beat") == offline_s
    assert all(events == printed[0] for events in printed)


def test_the_defaults_of_stream_and_analyze_are_the_same(recording, tmp_path, capsys):
    wav = tmp_path / "a.wav"
    soundfile.write(wav, recording.signals.T, 1000, subtype="FLOAT")
    expected_s = analysed_beats_s(wav, ROLES, tmp_path)
    capsys.readouterr()
    assert main(["stream", "default", str(wav), *ROLES, "--chunk", "61"]) == 0
    assert len(expected_s) > 50
    np.testing.assert_allclose(of_type(events_of(capsys), "beat"), expected_s, rtol=0, atol=5.01e-5)


@pytest.mark.parametrize(
    ("roles", "is_checked"), [(ROLES, True), (["--abdominal", "2", "--thoracic", "none"], False)]
)
def test_the_first_line_says_whether_the_mother_is_checked(roles, is_checked, recording, tmp_path, capsys):
    soundfile.write(tmp_path / "a.wav", recording.signals.T[:6000], 1000, subtype="FLOAT")
    assert main(["stream", "default", str(tmp_path / "a.wav"), *roles, "--chunk", "1000"]) == 0
    first, *rest = events_of(capsys)
    assert first == {"type": "status", "time_s": 0.0, "model": "default", "mother_checked": is_checked}
    assert not of_type(rest, "status")


def test_a_second_status_says_that_the_chest_is_dead(recording, tmp_path, capsys):
    soundfile.write(tmp_path / "a.wav", recording.signals.T[:20_000] * [0, 1], 1000, subtype="FLOAT")
    assert main(["stream", "default", str(tmp_path / "a.wav"), *ROLES, "--chunk", "1000"]) == 0
    assert of_type(events_of(capsys), "status", "mother_checked") == [True, False]


def test_a_real_record_streams_as_it_analyses(real_data, tmp_path, capsys):
    wav = real_data / "sufhsdb" / "f1.wav"
    expected_s = analysed_beats_s(wav, ["--detector", "peaks"], tmp_path)
    assert (
        main(["export", "--input", "one_channel", "--detector", "peaks", "--out", str(tmp_path / "b.fpcg")])
        == 0
    )
    capsys.readouterr()
    assert main(["stream", str(tmp_path / "b.fpcg"), str(wav), "--chunk", "1234"]) == 0
    assert len(expected_s) > 50
    np.testing.assert_allclose(of_type(events_of(capsys), "beat"), expected_s, rtol=0, atol=5.01e-4)


def test_a_pipe_is_answered_while_it_is_open_and_without_torch(bundle, recording, offline_s):
    script = (
        "import sys; from fpcg_ml.cli.main import main; import fpcg_ml.runtime.daemon.server;"
        "sys.exit(main(sys.argv[1:]) or any(top in sys.modules for top in ('torch', 'lightning', 'mlflow')))"
    )
    options = ["stream", bundle, "-", "--fs", "1000", "--channels", "2", "--pcm", "float32"]
    pcm, pipe = recording.signals.T.astype("<f4").tobytes(), subprocess.PIPE
    with subprocess.Popen([sys.executable, "-c", script, *options], stdin=pipe, stdout=pipe) as process:
        process.stdin.write(pcm[:60_001])
        process.stdin.flush()
        first = process.stdout.readline()
        process.stdin.write(pcm[60_001:])
        process.stdin.close()
        events = [json.loads(line) for line in [first, *process.stdout]]
    assert process.returncode == 0
    assert of_type(events, "beat") == offline_s


@pytest.mark.parametrize(
    ("pcm", "options", "advice"),
    [
        (bytes(100), [], "--fs"),
        (b"", ["--fs", "1000"], "No samples"),
        (b"RIFF\0\0\0\0WAVEfmt ", ["--fs", "1000"], "-t raw"),
        (bytes(100), ["--fs", "1000", "--channels", "2"], "--abdominal"),
        (bytes(100), ["--fs", "1000", "--pcm", "int12"], "Unknown PCM type"),
    ],
    ids=["no rate", "empty", "wav", "no roles", "unknown type"],
)
def test_a_pipe_that_cannot_be_read_says_why(pcm, options, advice, monkeypatch, capsys):
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=io.BytesIO(pcm)))
    assert main(["stream", "default", "-", *options]) == 1
    assert advice in capsys.readouterr().err


def test_a_methods_name_in_place_of_a_bundle_says_how_to_make_one(capsys):
    assert main(["stream", "nlms", "recording.wav"]) == 1
    assert "fpcg export --model nlms" in capsys.readouterr().err
