"""What the networks hear of any number of sensors: the first one's envelopes, and what the others add.

The chest tells when the mother sounds. Further abdominal sensors tell where a sound comes from. Neither a
channel's gain nor the order of the further sensors changes a feature.
"""

import numpy as np

from fpcg_ml.kernels.jit import jit
from fpcg_ml.rhythm.envelopes import BANDS, BELS_PER_LOG, FRAME_HZ, log_envelopes, new_levels
from fpcg_ml.rhythm.periodicity import FEATURES as ONE_VIEW
from fpcg_ml.rhythm.periodicity import new_periodicity, with_periodicity

MAX_SENSORS = 8
"""Abdominal channels beyond these are not heard."""
_CHEST, _SLOPES, _HAS_CHEST = (2 * ONE_VIEW + n * BANDS for n in range(3))
_HAS_ARRAY = _HAS_CHEST + 1
BEAT_FEATURES = _HAS_ARRAY + 1
MASK_FEATURES = BEAT_FEATURES + 3 * BANDS
TWIN_FEATURES = BEAT_FEATURES + 7

_MEMORY_FRAMES = 4.0 * FRAME_HZ
_ECHO_BELS_PER_FRAME = 0.15
_LOADING = 3e-3


class BeatFeatures:
    """The beat network's input, for one stream.

    In order: the first sensor's envelopes and their periodicity; the same for a view with less of the mother;
    the chest's envelopes; how strongly each band follows the chest; and whether there is a chest and an
    array. What a set-up lacks is zero, and a chest channel counts as lacking while it is exactly silent.
    """

    def __init__(self) -> None:
        levels = np.array([new_levels() for _ in ("first", "array", "chest")])
        periodicities = np.array([new_periodicity() for _ in ("first", "cleaned")])
        self._memories = levels, periodicities, np.zeros((6, BANDS))
        self._covariance: np.ndarray | None = None
        self._array_frames = 0

    def push(
        self, abdominal: np.ndarray, chest: np.ndarray | None, valid: np.ndarray, width: int = BEAT_FEATURES
    ) -> np.ndarray:
        """(frames, width) from `abdominal` (sensors, frames, bands) and `chest` (frames, bands)."""
        features, first = np.zeros((len(valid), width), dtype=np.float32), abdominal[0]
        size = absent = first[:0]
        if len(abdominal) > 1:
            array = abdominal[:MAX_SENSORS]
            if self._covariance is None:
                self._covariance = np.zeros((BANDS, len(array), len(array)), dtype=np.complex128)
            size = _whitened_size(array, valid, self._covariance, self._array_frames)
            self._array_frames += int(valid.sum())
        _fill_views(first, size, absent if chest is None else chest, valid, *self._memories, features)
        return features


def beam_features(size: np.ndarray, chest: np.ndarray | None, valid: np.ndarray) -> np.ndarray:
    """`BeatFeatures` of a new stream whose two views are both a beam's `size` (frames, bands)."""
    features, size = np.zeros((len(valid), BEAT_FEATURES), dtype=np.float32), size.astype(np.complex128, "C")
    _fill_views(size, size, size[:0] if chest is None else chest, valid, *BeatFeatures()._memories, features)
    return features


class MaskFeatures:
    """The mask network's input, for one abdominal channel: `BeatFeatures` of the canceller's output, how much
    the canceller removes now and lately, and the output's spectrum.
    """

    def __init__(self) -> None:
        self._beats = BeatFeatures()
        self._powers = np.zeros((2, BANDS))

    def push(
        self, abdomen: np.ndarray, cancelled: np.ndarray, chest: np.ndarray, valid: np.ndarray
    ) -> np.ndarray:
        """(frames, MASK_FEATURES) from three subbands (frames, bands)."""
        features = self._beats.push(cancelled[None], chest, valid, MASK_FEATURES)
        _fill_removal(abdomen, cancelled, valid, self._powers, features)
        return features


class TwinFeatures:
    """The twin network's input: `BeatFeatures` as if a chest sensor heard the fetus that was already found.

    The first view is the clearest that the beat network had. The last columns are that network's five
    answers, the loudness of the real chest, and whether there is one.
    """

    def __init__(self) -> None:
        self._periodicity, self._regression = new_periodicity(), np.zeros((6, BANDS))

    def push(self, heard: np.ndarray, logits: np.ndarray) -> np.ndarray:
        """(frames, TWIN_FEATURES) from the beat network's input and its `logits` for the same frames."""
        features = np.zeros((len(heard), TWIN_FEATURES), dtype=np.float32)
        _fill_without_first_heart(heard, logits, self._periodicity, self._regression, features)
        return features


@jit
def _fill_without_first_heart(
    heard: np.ndarray,
    logits: np.ndarray,
    periodicity: np.ndarray,
    regression: np.ndarray,
    features: np.ndarray,
) -> None:
    sounds, valid = np.zeros((len(heard), BANDS), dtype=np.float32), np.zeros(len(heard), dtype=np.bool_)
    for frame in range(len(heard)):
        start = ONE_VIEW if heard[frame, _HAS_CHEST] or heard[frame, _HAS_ARRAY] else 0
        for column in range(ONE_VIEW):
            features[frame, column] = heard[frame, start + column]
        for output in range(5):
            features[frame, BEAT_FEATURES + output] = 2 / (1 + np.exp(-logits[frame, output]))
        chance = min(1.0, (features[frame, BEAT_FEATURES] + features[frame, BEAT_FEATURES + 1]) / 2)
        bels = 2 * np.log10(chance + 0.05) + 1.4  # about what a chest channel's envelope spans
        for band in range(BANDS):
            sounds[frame, band] = bels
            valid[frame] |= heard[frame, band] != 0
            features[frame, -2] += heard[frame, _CHEST + band] / BANDS
        features[frame, _HAS_CHEST], features[frame, -1] = 1, heard[frame, _HAS_CHEST]
    view = features[:, :BANDS].copy()
    _take_out_chest(view, sounds, valid, regression, features)
    with_periodicity(view, periodicity, features[:, ONE_VIEW:])


@jit
def _fill_views(
    first: np.ndarray,
    size: np.ndarray,
    chest: np.ndarray,
    valid: np.ndarray,
    levels: np.ndarray,
    periodicities: np.ndarray,
    regression: np.ndarray,
    features: np.ndarray,
) -> None:
    """The array's whitened `size` and the `chest` have no frames if the set-up lacks them."""
    view = log_envelopes(first, valid, levels[0])
    with_periodicity(view, periodicities[0], features[:, :ONE_VIEW])
    if not (len(size) or len(chest)):
        return
    if len(size):
        view = log_envelopes(size, valid, levels[1])
    is_live = np.zeros(len(valid), dtype=np.bool_)
    for frame in range(len(chest)):
        for band in range(BANDS):
            is_live[frame] |= valid[frame] and chest[frame, band] != 0
    if len(chest):
        _take_out_chest(view, log_envelopes(chest, is_live, levels[2]), is_live, regression, features)
    with_periodicity(view, periodicities[1], features[:, ONE_VIEW:])
    for frame in range(len(valid)):
        has_chest = len(chest) > 0 and (is_live[frame] or not valid[frame])
        features[frame, _HAS_CHEST], features[frame, _HAS_ARRAY] = has_chest, len(size) > 0
        for column in range(0 if has_chest or len(size) else ONE_VIEW):
            features[frame, ONE_VIEW + column] = 0


@jit
def _whitened_size(array: np.ndarray, valid: np.ndarray, covariance: np.ndarray, count: int) -> np.ndarray:
    """(frames, bands): sqrt(x* R^-1 x), with R the sensors' recent covariance in that band.

    Every direction gets equal power, so a faint source stands beside a loud one that comes from elsewhere.
    """
    sensors = len(array)
    size = np.zeros(array.shape[1:], dtype=array.dtype)
    lower, white = np.zeros((sensors, sensors), dtype=np.complex128), np.zeros(sensors, dtype=np.complex128)
    pivots = np.zeros(sensors)
    for frame in range(array.shape[1]):
        if not valid[frame]:
            continue
        count += 1
        step = 1 / min(count + 20, _MEMORY_FRAMES)
        for band in range(BANDS):
            power = 0.0
            # R = L D L*, row by row. `pivots` holds 1 / D, and 0 for a silent sensor.
            for i in range(sensors):
                left = x = complex(array[i, frame, band])
                for j in range(i + 1):
                    entry = covariance[band, i, j]
                    entry += step * (x * np.conj(array[j, frame, band]) - entry)
                    covariance[band, i, j] = entry
                    if j == i:
                        entry *= 1 + _LOADING
                    for k in range(j):
                        entry -= lower[i, k] * np.conj(lower[j, k]) * pivots[k]
                    lower[i, j] = entry
                    if j < i:
                        left -= entry * pivots[j] * white[j]
                white[i], pivots[i] = left, 1 / lower[i, i].real if lower[i, i].real > 1e-200 else 0.0
                power += (left.real**2 + left.imag**2) * pivots[i]
            size[frame, band] = np.sqrt(power)
    return size


@jit
def _take_out_chest(
    view: np.ndarray, chest: np.ndarray, valid: np.ndarray, memory: np.ndarray, features: np.ndarray
) -> None:
    """Take its running regression on the `chest` off `view` (frames, bands), and note chest and slope."""
    held, count = memory[0], memory[1]
    mean_x, mean_y, mean_xx, mean_xy = memory[2], memory[3], memory[4], memory[5]
    for frame in range(len(view)):
        if not valid[frame]:
            continue
        overall = 0.0
        for band in range(BANDS):
            # Her sounds reach the abdomen later, and ring there.
            held[band] = max(chest[frame, band], held[band] - _ECHO_BELS_PER_FRAME)
            overall += held[band] / 6 if 1 <= band <= 6 else 0.0
        for band in range(BANDS):
            x, y = max(0.0, (held[band] + overall) / 2), view[frame, band]
            count[band] = min(count[band] + 1, _MEMORY_FRAMES)
            mean_x[band] += (x - mean_x[band]) / count[band]
            mean_y[band] += (y - mean_y[band]) / count[band]
            mean_xx[band] += (x * x - mean_xx[band]) / count[band]
            mean_xy[band] += (x * y - mean_xy[band]) / count[band]
            slope = (mean_xy[band] - mean_x[band] * mean_y[band]) / (mean_xx[band] - mean_x[band] ** 2 + 0.02)
            features[frame, _SLOPES + band] = slope = min(max(slope, 0.0), 1.5)
            features[frame, _CHEST + band] = chest[frame, band]
            view[frame, band] = y - slope * (x - mean_x[band])


@jit
def _fill_removal(
    abdomen: np.ndarray, cancelled: np.ndarray, valid: np.ndarray, powers: np.ndarray, features: np.ndarray
) -> None:
    """The last columns, in bels: removed over kept power now and lately, and kept over the most kept."""
    result = features[:, BEAT_FEATURES:]
    kept, removed = powers[0], powers[1]
    for frame in range(len(valid)):
        if not valid[frame]:
            continue
        loudest = 0.0
        for band in range(BANDS):
            out = complex(cancelled[frame, band])
            gone = abdomen[frame, band] - out
            kept_now, removed_now = out.real**2 + out.imag**2, gone.real**2 + gone.imag**2
            kept[band] += (kept_now - kept[band]) / (2 * FRAME_HZ)
            removed[band] += (removed_now - removed[band]) / (2 * FRAME_HZ)
            loudest = max(loudest, kept[band])
            result[frame, band] = _bels(removed_now, kept_now + 0.01 * kept[band])
            result[frame, BANDS + band] = _bels(removed[band], kept[band])
        for band in range(BANDS):
            result[frame, 2 * BANDS + band] = _bels(kept[band], loudest) + 1


@jit(inline="always")
def _bels(power: float, reference: float) -> float:
    return BELS_PER_LOG * np.log(np.float32(min(max(power / (reference + 1e-300), 1e-3), 1e3)))
