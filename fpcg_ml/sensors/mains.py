"""A streaming notch for mains hum that acts only on the lines it hears."""

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.kernels.jit import jit
from fpcg_ml.stages import RATE_HZ

_FRAME = 4 * RATE_HZ
_CHECK_EVERY = RATE_HZ
_AVERAGED_FRAMES = 12
_FREQUENCY_TOLERANCE = 0.01
_NEIGHBOURHOOD_HZ = 8.0
_HIGHEST_LINE_HZ = 0.46 * RATE_HZ
_RELEASE_PROMINENCE = 1.3
_FRAME_TAPER = np.hanning(_FRAME)


class MainsNotch:
    """The state of one stream at `RATE_HZ`. It has no look-ahead, and any chunking gives the same output.

    Once a second it looks for narrow lines at the multiples of each of `mains_hz`, give or take 1 %. A line
    heard on any channel gets a notch of quality `q` on all of them, so that a mixture stays the same
    mixture. Without hum the samples pass untouched, because 50 and 60 Hz lie in the fetal band.
    `frequency_hz` is the mains frequency found, or None.
    """

    def __init__(self, channels: int, q: float = 60.0, mains_hz: tuple[float, ...] = (50.0, 60.0)) -> None:
        check_notch(q, mains_hz)
        self.frequency_hz: float | None = None
        self._q = q
        self._mains_hz = mains_hz
        self._past = np.zeros((channels, _FRAME))
        self._spectrum = np.zeros((channels, _FRAME // 2 + 1))
        self._received = 0
        self._primed = 0
        self._lines: list[tuple[float, int]] = []
        self._radians = np.empty(0)
        self._hum = np.empty((channels, 0), dtype=np.complex128)

    def push(self, samples: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """Finite `samples` (channels, time) without their hum. Nothing adapts where `valid` is false."""
        output = np.array(samples, dtype=np.float64, order="C")
        done = 0
        while done < len(valid) and self._mains_hz:
            filled = self._received % _CHECK_EVERY
            count = min(len(valid) - done, _CHECK_EVERY - filled)
            first = _FRAME - _CHECK_EVERY + filled
            self._past[:, first : first + count] = output[:, done : done + count]
            if self._lines:
                _cancel(output, valid, done, done + count, self._radians, self._q, self._hum)
            done += count
            self._received += count
            if filled + count == _CHECK_EVERY:
                if self._received > self._primed:
                    self._listen()
                self._past[:, :-_CHECK_EVERY] = self._past[:, _CHECK_EVERY:]
        return output

    def prime(self, samples: np.ndarray, valid: np.ndarray) -> None:
        """Hear the first seconds before they are pushed, so that the notches act from the first sample."""
        self.push(samples, valid)
        self._primed, self._received = self._received, 0
        for index, radians in enumerate(self._radians):
            before = _next_phasors(samples[:, RATE_HZ - 1 :: -1], radians).conj()
            self._hum[:, index] = before * np.exp(1j * radians)

    def _listen(self) -> None:
        length = min(self._received, _FRAME)
        frame = self._past[:, -length:]
        frames = min(max((self._received - _FRAME) // _CHECK_EVERY + 1, 1), _AVERAGED_FRAMES)
        taper = _FRAME_TAPER if length == _FRAME else np.hanning(length)
        _average_shape(self._spectrum, np.fft.rfft(_tapered(self._past, taper)), frames)
        # Chance peaks shrink as frames are averaged, so the bar can fall.
        bar = 2.5 + 3.5 / frames
        heard = max((self._heard_lines(base_hz, length, bar) for base_hz in self._mains_hz), key=_total_power)
        previous = dict(zip(self._lines, self._hum.T, strict=True))
        self._lines = list(heard)
        self.frequency_hz = max(heard.values())[1] if heard else None
        self._radians = np.array([2 * np.pi * heard[line][1] * line[1] / RATE_HZ for line in heard])
        self._hum = np.empty((len(frame), len(heard)), dtype=np.complex128)
        for index, line in enumerate(heard):
            known = previous.get(line)
            self._hum[:, index] = _next_phasors(frame, self._radians[index]) if known is None else known

    def _heard_lines(
        self, base_hz: float, length: int, bar: float
    ) -> dict[tuple[float, int], tuple[float, float]]:
        """From each line's (base, harmonic) to its power and the mains frequency that it implies."""
        bin_hz = RATE_HZ / _FRAME
        lobe = round(2 * _FRAME / length)
        heard = {}
        for harmonic in range(1, int(_HIGHEST_LINE_HZ / base_hz) + 1):
            centre = round(harmonic * base_hz / bin_hz)
            reach = round(_FREQUENCY_TOLERANCE * centre)
            prominence, power, position = _tallest_line(
                self._spectrum, centre, reach, lobe, round(_NEIGHBOURHOOD_HZ / bin_hz)
            )
            if prominence > (_RELEASE_PROMINENCE if (base_hz, harmonic) in self._lines else bar):
                heard[base_hz, harmonic] = (power, position * bin_hz / harmonic)
        return heard


def check_notch(q: float, mains_hz: tuple[float, ...]) -> None:
    """Raise FpcgError unless these are settings that `MainsNotch` can take."""
    if not 10 <= q <= 10_000:
        raise FpcgError(f"The notch's quality factor must be 10 to 10,000, not {q}.")
    if not (isinstance(mains_hz, tuple | list) and all(45 <= base_hz <= 65 for base_hz in mains_hz)):
        raise FpcgError(f"mains_hz must list frequencies of 45 to 65 Hz, such as [50, 60], not {mains_hz}.")


def _total_power(heard: dict[tuple[float, int], tuple[float, float]]) -> float:
    return sum(power for power, _ in heard.values())


@jit(fastmath=True)
def _tapered(past: np.ndarray, taper: np.ndarray) -> np.ndarray:
    """The end of `past` without its mean, times `taper`, and then zeros."""
    frame = np.zeros(past.shape)
    for channel in range(len(past)):
        row, total = past[channel, past.shape[1] - len(taper) :], 0.0
        for n in range(len(taper)):
            total += row[n]
        for n in range(len(taper)):
            frame[channel, n] = (row[n] - total / len(taper)) * taper[n]
    return frame


@jit(fastmath={"reassoc", "contract"})
def _average_shape(average: np.ndarray, spectra: np.ndarray, frames: int) -> None:
    """Average in powers that sum to 1 above 20 Hz, so that neither a loud channel nor a loud moment rules."""
    for channel in range(len(average)):
        row, spectrum, total = average[channel], spectra[channel], 1e-300
        for value in spectrum[20 * _FRAME // RATE_HZ :]:
            total += value.real**2 + value.imag**2
        scale, share = 1 / total, 1 / frames
        for k in range(len(row)):
            row[k] += ((spectrum[k].real ** 2 + spectrum[k].imag ** 2) * scale - row[k]) * share


def _next_phasors(frame: np.ndarray, radians: float) -> np.ndarray:
    """(channels,): the line's complex value one sample after `frame`, so that a new notch starts settled."""
    taper = np.hanning(RATE_HZ)
    return frame[:, -RATE_HZ:] @ (taper * np.exp(1j * radians * np.arange(RATE_HZ, 0, -1))) * 2 / taper.sum()


@jit
def _tallest_line(
    spectrum: np.ndarray, centre: int, reach: int, lobe: int, neighbourhood: int
) -> tuple[float, float, float]:
    """Of the channel where it stands out most: a peak over its tallest neighbour, its power and its bin."""
    best = (0.0, 0.0, float(centre))
    for power in spectrum:
        peak = centre - reach
        for k in range(centre - reach, centre + reach + 1):
            if power[k] > power[peak]:
                peak = k
        # The floor keeps rounding noise in an empty band from counting as a line.
        rival = 1e-9
        for distance in range(lobe + 1, lobe + neighbourhood):
            rival = max(rival, power[peak - distance], power[peak + distance])
        below, top, above = power[peak - 1], power[peak], power[peak + 1]
        if top / rival > best[0] and 0 < below < top and 0 < above <= top:
            shift = 0.5 * np.log(above / below) / np.log(top / below * top / above)
            best = (top / rival, top, peak + shift)
    return best


@jit
def _cancel(
    samples: np.ndarray,
    valid: np.ndarray,
    start: int,
    stop: int,
    radians: np.ndarray,
    q: float,
    hum: np.ndarray,
) -> None:
    """Track each line as a turning phasor and subtract it in place: a second-order notch (Widrow 1975)."""
    turns = np.exp(1j * radians)
    steps = radians / q
    passband_gain = 1 / (1 + steps.sum() / 2)
    for channel in range(len(samples)):
        for n in range(start, stop):
            rest = 0.0
            if valid[n]:
                rest = samples[channel, n]
                for line in range(len(turns)):
                    rest -= hum[channel, line].real
                rest *= passband_gain
                samples[channel, n] = rest
            for line in range(len(turns)):
                hum[channel, line] = (hum[channel, line] + steps[line] * rest) * turns[line]
