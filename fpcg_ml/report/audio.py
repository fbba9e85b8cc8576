"""Heart sounds moved up to where a laptop's speakers can play them, for embedding in a page."""

import base64
import io
import wave

import numpy as np

from fpcg_ml.stages import RATE_HZ

SHIFT_HZ = 400
PLAYBACK_HZ = 8000
_BAND_HZ = (15.0, 400.0)
# One knock on the sensor must not turn the heart down, so the loudest 0.2 % of samples may clip.
_FULL_SCALE_PERCENTILE = 99.8


def shifted_up(samples: np.ndarray, fs: float = RATE_HZ) -> np.ndarray:
    """The band from 15 to 400 Hz, moved up by `SHIFT_HZ`. Every sound keeps its time and its envelope.

    Args:
        samples: (time,), of any scale. Missing samples (NaN) become silence.
        fs: Their sampling rate in Hz.

    Returns:
        (time,) at `PLAYBACK_HZ`, within -1 and 1.
    """
    duration_s, is_known = len(samples) / fs, np.isfinite(samples)
    length = round(duration_s * PLAYBACK_HZ)
    if not is_known.any():
        return np.zeros(length)
    # Straight lines over the gaps and between the ends keep an offset or a drift from clicking.
    known = np.flatnonzero(is_known)
    filled = np.interp(np.arange(len(samples)), known, samples[known])
    spectrum = np.fft.rfft(filled - np.linspace(filled[0], filled[-1], len(filled)))
    low, high = (round(edge_hz * duration_s) for edge_hz in _BAND_HZ)
    sound = np.fft.irfft(np.r_[np.zeros(low + round(SHIFT_HZ * duration_s)), spectrum[low:high]], length)
    full_scale = np.percentile(np.abs(sound), _FULL_SCALE_PERCENTILE)
    return np.clip(sound / (full_scale or 1.0), -1.0, 1.0)


def audio_uri(samples: np.ndarray, fs: float = RATE_HZ) -> str:
    """`shifted_up(samples, fs)` as the `src` of an `<audio>` element. A second takes 10.7 kB of the page.

    The page's content security policy must allow `media-src data:`.
    """
    buffer = io.BytesIO()
    with wave.open(buffer, "wb") as file:
        file.setparams((1, 1, PLAYBACK_HZ, 0, "NONE", ""))
        file.writeframes(np.round(128 + 127 * shifted_up(samples, fs)).astype(np.uint8).tobytes())
    return "data:audio/wav;base64," + base64.b64encode(buffer.getvalue()).decode("ascii")
