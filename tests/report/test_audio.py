import base64
import io

import numpy as np
import pytest
import soundfile
from scipy.signal import hilbert

from fpcg_ml.report.audio import SHIFT_HZ, audio_uri, shifted_up


@pytest.mark.parametrize("fs", [333.0, 1000.0, 16_000.0])
def test_a_sound_rises_in_pitch_and_keeps_its_time(fs):
    time_s = np.arange(round(3 * fs)) / fs
    burst = np.exp(-(((time_s - 1.7) / 0.05) ** 2)) * np.sin(2 * np.pi * 45 * time_s)
    breathing = 1000 + 50 * np.sin(2 * np.pi * 0.3 * time_s)
    header, data = audio_uri(1e-6 * (burst + breathing), fs).split(",")
    sound, rate_hz = soundfile.read(io.BytesIO(base64.b64decode(data)))
    assert (header, len(sound) / rate_hz) == ("data:audio/wav;base64", 3)
    assert np.abs(np.fft.rfft(sound)).argmax() / 3 == pytest.approx(45 + SHIFT_HZ, abs=1)
    assert np.average(np.arange(len(sound)), weights=np.abs(hilbert(sound)) ** 4) / rate_hz == pytest.approx(
        1.7, abs=0.002
    )


@pytest.mark.parametrize("samples", [np.zeros(0), np.full(500, np.nan), np.r_[np.ones(400), [np.nan] * 100]])
def test_no_signal_is_silence(samples):
    np.testing.assert_array_equal(shifted_up(samples), np.zeros(8 * len(samples)))
