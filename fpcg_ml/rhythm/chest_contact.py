"""When a chest channel does not hear the mother. docs/models/beat_detector.md#a-doubtful-chest says why."""

import numpy as np

from fpcg_ml.kernels.jit import jit
from fpcg_ml.rhythm.envelopes import BANDS, FRAME_HZ, log_envelopes, new_levels
from fpcg_ml.rhythm.presence import PresenceStream

_GROUPS = ((0, 3), (2, 5), (4, 7), (1, 9))
"""Ranges of bands. A noisy sensor may show her heart in only one."""
_LONGEST_LAG, _LAGS = 150, 125
_SMOOTHING, _TREND_STEP, _CORRELATION_STEP = 0.4, 0.04, 1 / (5 * FRAME_HZ)
_SETTLING_FRAMES, _TRUSTED_FRAMES, _JUDGED_EVERY = FRAME_HZ // 2, 4 * FRAME_HZ, FRAME_HZ // 10
_LOST_BELOW, _FOUND_ABOVE = 0.27, 0.4


class ChestContact:
    """Silences one stream's chest channel while its loudness has no rhythm.

    With x the loudness of a group of bands, less its trend and scaled to unit power over the last second:

        rhythm = max over groups, and lags L of 40 to 230 bpm, of mean(x[t] x[t - L]) / mean(x[t]^2)

    The means reach back about 5 s. The first 4 s of sound are too few to judge by, and pass.
    """

    def __init__(self) -> None:
        averages, past, products = (np.zeros((len(_GROUPS), size)) for size in (4, _LONGEST_LAG, _LAGS))
        self._memory = new_levels(), averages, past, products
        self._frames, self._has_contact = 0, True

    def silence(self, chest: np.ndarray, valid: np.ndarray) -> None:
        """Set the frames of the subbands `chest` (frames, bands) that have no contact to zero."""
        self._frames, self._has_contact = _silence(
            chest, valid, self._frames, self._has_contact, *self._memory
        )


class GuessedChest(ChestContact):
    """A separator's source: silent also until it has shown a rhythm, and while `network` hears a fetus."""

    def __init__(self, network: bytes) -> None:
        super().__init__()
        self._has_contact = False
        self._presence = PresenceStream(network)

    def silence(self, chest: np.ndarray, valid: np.ndarray) -> None:
        holds_fetus = self._presence.push(chest[None], valid)[0] > 0
        super().silence(chest, valid)
        chest[holds_fetus] = 0


@jit
def _silence(
    chest: np.ndarray,
    valid: np.ndarray,
    frames: int,
    has_contact: bool,
    levels: np.ndarray,
    averages: np.ndarray,
    past: np.ndarray,
    products: np.ndarray,
) -> tuple[int, bool]:
    is_live = np.zeros(len(valid), dtype=np.bool_)
    for frame in range(len(valid)):
        for band in range(BANDS):
            is_live[frame] |= valid[frame] and chest[frame, band] != 0
    envelopes = log_envelopes(chest, is_live, levels)
    for frame in range(len(valid)):
        if not is_live[frame]:
            continue
        frames += 1
        for group, (low, high) in enumerate(_GROUPS):
            loudness = 0.0
            for band in range(low, high):
                loudness += min(max(envelopes[frame, band], -0.7), 1.5)  # a knock must not rule
            _correlate(loudness, frames - _SETTLING_FRAMES, averages[group], past[group], products[group])
        if frames >= _TRUSTED_FRAMES and frames % _JUDGED_EVERY == 0:
            has_contact = _rhythm(averages, products) > (_LOST_BELOW if has_contact else _FOUND_ABOVE)
        for band in range(0 if has_contact else BANDS):
            chest[frame, band] = 0
    return frames, has_contact


@jit(inline="always")
def _correlate(
    loudness: float, settled_frames: int, averages: np.ndarray, past: np.ndarray, products: np.ndarray
) -> None:
    """Take one frame. `averages` holds the smoothed loudness, its trend, and two powers of the rest."""
    averages[0] += _SMOOTHING * (loudness - averages[0])
    averages[1] += _TREND_STEP * (averages[0] - averages[1])
    if settled_frames < 1:
        return
    # Unscaled, a clear heart would outweigh the noise that follows it for 20 s.
    swing = averages[0] - averages[1]
    averages[2] += (swing * swing - averages[2]) / min(settled_frames, FRAME_HZ)
    now = swing / np.sqrt(averages[2] + 1e-9)
    averages[3] += _CORRELATION_STEP * (now * now - averages[3])
    for k in range(_LAGS):
        products[k] += _CORRELATION_STEP * (now * past[k] - products[k])
    for k in range(_LONGEST_LAG - 1):
        past[k] = past[k + 1]
    past[-1] = now


@jit(inline="always")
def _rhythm(averages: np.ndarray, products: np.ndarray) -> float:
    rhythm = 0.0
    for group in range(len(products)):
        scale = 1 / (averages[group, 3] + 1e-12)
        for product in products[group]:
            rhythm = max(rhythm, scale * product)
    return rhythm
