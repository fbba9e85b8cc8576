"""Finds steady tones in the pauses of a sound, where a heart's own harmonics are absent."""

import numpy as np

from fpcg_ml.kernels.jit import jit
from fpcg_ml.stages import RATE_HZ

FRAME = 4 * RATE_HZ
_BINS_PER_HZ = FRAME // RATE_HZ
_LOWEST_BIN, _HIGHEST_BIN = 20 * _BINS_PER_HZ, 460 * _BINS_PER_HZ
_NEIGHBOURS, _LOBES_OF_NEIGHBOURS = 8 * _BINS_PER_HZ, 4
_FOUND_ABOVE, _LOST_BELOW = 12.0, 4.0
_TALL_SHARE, _RIVAL_SHARE, _MOST_OVER_PAUSES = 0.1, 0.1, 1.5
_BLOCK = 20
_TAPER = np.hanning(FRAME)


class Pauses:
    """The last `length` samples of the ring `past` (channels, `FRAME`), whose next sample goes to `at`.

    Each channel is weighted by m / (p + m), where p is its power over about 60 ms and m the median of p.
    A line counts as a tone if it is 12 times as tall as nine tenths of the spectrum within 8 Hz of it,
    and has at most 1.5 times the least p of the last second. A heart's line is louder than its pauses.
    """

    def __init__(self, past: np.ndarray, at: int, length: int) -> None:
        taper = _TAPER if length == FRAME else np.hanning(length)
        self._weighted, self._weights, tapered, (self.usual_powers, self._least_powers) = _weigh(
            past, at, taper
        )
        self._spectra = np.fft.rfft(tapered)
        self._lobe = round(2 * FRAME / length)

    @property
    def resolution_radians(self) -> float:
        """Tones that are closer than this, in radians a sample, show as one."""
        return 2 * np.pi * self._lobe / FRAME

    def tones(self) -> np.ndarray:
        """(tones,), in radians a sample. One that several channels hear is listed for each."""
        return _tones(self._spectra, self._least_powers, self._lobe)

    def would_stand_out(self, radians: float, phasors: np.ndarray) -> bool:
        """Whether a tone with these `phasors` (channels,), which was taken out, is worth its notch."""
        centre = round(radians * FRAME / (2 * np.pi))
        return _LOWEST_BIN - self._lobe <= centre <= _HIGHEST_BIN + self._lobe and any(
            _stands_out(spectrum, centre, self._lobe, abs(phasor) ** 2 / _LOST_BELOW)
            for spectrum, phasor in zip(self._spectra, phasors, strict=True)
        )

    def phasors(self, radians: float) -> np.ndarray:
        """(channels,): the complex value of a tone at the next sample, from the last second."""
        weighted, weights = self._weighted[:, -RATE_HZ:], self._weights[:, -RATE_HZ:]
        taper, ages = np.hanning(weights.shape[1]), np.arange(weights.shape[1], 0, -1)
        return 2 * weighted @ (taper * np.exp(1j * radians * ages)) / (weights @ taper + 1e-30)


@jit(fastmath={"reassoc", "contract"})
def _weigh(past: np.ndarray, at: int, taper: np.ndarray) -> tuple[np.ndarray, ...]:
    """The weighted sound, its weights, a frame whose spectrum gives each tone's amplitude, m and least p."""
    length, blocks = len(taper), len(taper) // _BLOCK
    weighted, weights = np.empty((len(past), length)), np.empty((len(past), length))
    tapered, powers, gains = np.zeros((len(past), FRAME)), np.empty(blocks + 2), np.empty(blocks + 1)
    levels = np.full((2, len(past)), np.inf)
    for channel in range(len(past)):
        sound, weight, frame = weighted[channel], weights[channel], tapered[channel]
        for block in range(blocks):
            part, power = past[channel, (at - length + block * _BLOCK) % FRAME :], 0.0
            for n in range(_BLOCK):
                sound[np.uint64(block * _BLOCK + n)] = part[n]
                power += np.float64(part[n]) ** 2
            powers[block + 1] = power
        powers[0], powers[-1] = powers[1], powers[-2]
        usual, total = _median_of_positive(powers), 1e-300
        for block in range(blocks):
            power = (powers[block] + powers[block + 2]) / 4 + powers[block + 1] / 2
            gains[block] = usual / (power + usual) if powers[block + 1] else 0.0
            if (blocks - block) * _BLOCK <= RATE_HZ:
                levels[1, channel] = min(levels[1, channel], power / _BLOCK)
        gains[-1], levels[0, channel] = gains[-2], usual / _BLOCK
        for block in range(blocks):
            first = (gains[max(0, block - 1)] + gains[block]) / 2
            slope = ((gains[block] + gains[block + 1]) / 2 - first) / _BLOCK
            for n in range(_BLOCK):
                weight[np.uint64(block * _BLOCK + n)] = first + slope * n
        for n in range(length):
            sound[n] *= weight[n]
            total += weight[n] * taper[n]
        for n in range(length):
            frame[n] = sound[n] * taper[n] * (2 / total)
    return weighted, weights, tapered, levels


@jit
def _median_of_positive(values: np.ndarray) -> float:
    """By bisection of the logarithm, which compiles and runs far faster than sorting."""
    low, high, count = np.inf, 0.0, 0
    for value in values:
        if value > 0:
            low, high, count = min(low, value), max(high, value), count + 1
    for _ in range(8 if count else 0):
        middle, above = low * np.sqrt(high / low), 0
        for index in range(len(values)):
            above += values[index] > middle
        low, high = (middle, high) if 2 * above > count else (low, middle)
    return high


@jit
def _tones(spectra: np.ndarray, least_powers: np.ndarray, lobe: int) -> np.ndarray:
    found, count, reach = np.empty(spectra.size // _NEIGHBOURS), 0, _reach(lobe)
    for channel in range(len(spectra)):
        spectrum, peak = spectra[channel], _LOWEST_BIN
        while peak < _HIGHEST_BIN:
            top, taller = _power(spectrum, peak), peak + 1
            while taller <= peak + reach and _power(spectrum, taller) <= top:
                taller += 1
            is_peak = taller > peak + reach and top / 2 < _MOST_OVER_PAUSES * least_powers[channel]
            if is_peak and _is_alone(spectrum, peak, lobe):
                below, above = _power(spectrum, peak - 1), _power(spectrum, peak + 1)
                shift = 0.5 * np.log(above / below) / np.log(top / below * top / above)
                if abs(shift) <= 0.5:  # and not NaN
                    found[count], count = 2 * np.pi * (peak + shift) / FRAME, count + 1
            peak = taller
    return found[:count]


@jit
def _is_alone(spectrum: np.ndarray, peak: int, lobe: int) -> bool:
    """Whether it is the tallest line around, by far but for one rival."""
    top, rivals = _power(spectrum, peak), 0
    if not _stands_out(spectrum, peak, lobe, top / _FOUND_ABOVE):
        return False
    for index in range(peak - _reach(lobe), peak + _reach(lobe) + 1):
        power = _power(spectrum, index)
        if power > top:
            return False
        is_line = power >= max(_power(spectrum, index - 1), _power(spectrum, index + 1))
        rivals += is_line and index != peak and power > _RIVAL_SHARE * top
    return rivals <= 1


@jit
def _stands_out(spectrum: np.ndarray, centre: int, lobe: int, height: float) -> bool:
    """Whether few neighbours of the bin `centre` reach `height`."""
    taller, reach = 0, _reach(lobe)
    for distance in range(lobe, reach):
        taller += _power(spectrum, centre - distance) >= height
        taller += _power(spectrum, centre + distance) >= height
    return taller <= _TALL_SHARE * 2 * (reach - lobe)


@jit(inline="always")
def _reach(lobe: int) -> int:
    return max(_NEIGHBOURS, _LOBES_OF_NEIGHBOURS * lobe)


@jit(inline="always")
def _power(spectrum: np.ndarray, index: int) -> float:
    return spectrum[index].real ** 2 + spectrum[index].imag ** 2
