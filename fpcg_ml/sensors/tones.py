"""A streaming notch for the steady tones that a sound sensor picks up: mains hum and fans."""

import numpy as np

from fpcg_ml.kernels.jit import jit
from fpcg_ml.sensors.tone_search import FRAME, Pauses
from fpcg_ml.stages import RATE_HZ

_CHECK_EVERY, _EARLY_CHECK_EVERY = RATE_HZ, RATE_HZ // 2
_IDLE_CHECK_EVERY, _IDLE_FROM = 2 * RATE_HZ, 8 * RATE_HZ
"""Most streams have no tone, and are worth fewer checks."""
_MOST_TONES = 16
_STEP = 2 * np.pi * 0.8 / RATE_HZ
"""Of a notch that is 0.8 Hz wide."""
_SAME_RADIANS = 2 * np.pi * 0.3 / RATE_HZ
_YOUNG_STEPS = 6.0
"""A new notch is wider, by this over the samples that it has heard, since its pitch is still rough."""
_PITCH_GAIN = 0.5
_LOUDNESS_STEP, _LOUD_ABOVE_QUIET = 1 / 15, 2.0
_QUIET_RISE, _QUIET_FALL = 1.003, 0.996
_WORSE_STEP, _WORSE_ABOVE, _RELEASE = 1 / 60, 3.0, 0.97


class ToneNotch:
    """The state of one stream at `RATE_HZ`. It has no look-ahead, and any chunking gives the same output.

    From sample `first_check` on, it looks for tones in the `Pauses` of its own output. Each is tracked on
    all channels as a phasor h that turns by w radians a sample (Widrow et al. 1975):

        e[n] = x[n] - sum over tones of Re(h)
        h <- (h + step * trust * (e[n] - e[n - 2]) / (1 - exp(-2 j w))) exp(j w)

    The difference keeps breathing out. `trust` falls as a channel gets louder than in its pauses, so a
    heart sound hardly rings in the notch. w follows the phase of h. h fades at once where it only adds
    sound. With no tone, samples pass untouched.
    """

    def __init__(self, channels: int, first_check: int = 0) -> None:
        self._first_check, self._received = first_check, 0
        self._changes = np.zeros((channels, FRAME), dtype=np.float32)
        self._memory = np.zeros((channels, 8))
        """The last two outputs, their loudness now and in the pauses, and four values for `_is_worse`."""
        self._radians, self._ages = np.empty(0), np.empty(0)
        self._phasors = np.empty((0, channels), dtype=np.complex128)

    def push(self, samples: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """Finite `samples` (channels, time) without their tones. Nothing adapts where `valid` is false."""
        output, done = np.array(samples, order="C"), 0
        while done < len(valid):
            is_idle = self._received >= _IDLE_FROM and not len(self._radians)
            every = _IDLE_CHECK_EVERY if is_idle else _CHECK_EVERY
            every = _EARLY_CHECK_EVERY if self._received < FRAME else every
            count = min(len(valid) - done, every - self._received % every)
            self._cancel(output, valid, done, done + count)
            done, self._received = done + count, self._received + count
            if self._received % every == 0 and self._received >= self._first_check:
                self._listen()
        return output

    def prime(self, samples: np.ndarray, valid: np.ndarray) -> None:
        """Hear the first seconds, and then back to their start, so that the notches act from there on."""
        self.push(samples, valid)
        self._turn_back()
        self._cancel(samples[:, ::-1].copy(), valid[::-1].copy(), 0, len(valid))
        self._turn_back()
        self._received, self._first_check = 0, len(valid)

    def _turn_back(self) -> None:
        self._phasors = self._phasors.conj() * np.exp(1j * self._radians)[:, None]

    def _cancel(self, samples: np.ndarray, valid: np.ndarray, start: int, stop: int) -> None:
        at, tones = (self._received - start) % FRAME, (self._radians, self._ages, self._phasors)
        _cancel(samples, valid, start, stop, at, self._changes, self._memory, *tones)

    def _listen(self) -> None:
        pauses = Pauses(self._changes, self._received % FRAME, min(self._received, FRAME))
        if len(self._radians):
            kept = [
                pauses.would_stand_out(radians, phasors * _change_gain(radians))
                and not (np.abs(self._radians[:index] - radians) < _SAME_RADIANS).any()
                for index, (radians, phasors) in enumerate(zip(self._radians, self._phasors, strict=True))
            ]
            self._radians, self._ages = self._radians[kept], self._ages[kept]
            self._phasors = self._phasors[kept]
        for radians in pauses.tones():
            is_new = (np.abs(self._radians - radians) >= pauses.resolution_radians).all()
            if is_new and len(self._radians) < _MOST_TONES:
                self._add(radians, pauses.phasors(radians) / _change_gain(radians))
                self._memory[:, 2:4] = pauses.usual_powers[:, None]

    def _add(self, radians: float, phasors: np.ndarray) -> None:
        self._radians = np.append(self._radians, radians)
        self._ages = np.append(self._ages, min(self._received, RATE_HZ))
        self._phasors = np.vstack([self._phasors, phasors])
        self._memory[:, :2] -= np.outer(phasors, np.exp(-1j * radians * np.array([1, 2]))).real


def _change_gain(radians: float) -> complex:
    """What x[n] - x[n - 2] makes of a tone."""
    return complex(1 - np.exp(-2j * radians))


@jit
def _cancel(
    samples: np.ndarray,
    valid: np.ndarray,
    start: int,
    stop: int,
    at: int,
    changes: np.ndarray,
    memory: np.ndarray,
    radians: np.ndarray,
    ages: np.ndarray,
    phasors: np.ndarray,
) -> None:
    """In place. The output's change at sample n goes to column `at` + n of the ring `changes`."""
    pushes, weights = np.zeros(len(samples)), np.zeros(len(samples))
    for n in range(start, stop):
        column = (at + n) % FRAME
        for channel in range(len(samples)):
            heard = rest = samples[channel, n]
            change = 0.0
            if len(radians) and rest:
                # Filler has no tone in it, and a channel that is switched off stays silent.
                rest = rest if valid[n] else memory[channel, 0]
                for tone in range(len(radians) * valid[n]):
                    rest -= phasors[tone, channel].real
                samples[channel, n] = rest
            if valid[n] and rest:
                change = rest - memory[channel, 1]
            memory[channel, 1], memory[channel, 0] = memory[channel, 0], rest
            changes[channel, column] = change
            pushes[channel] = weights[channel] = 0.0
            if not valid[n]:  # the channel may come back silent
                memory[channel, 6] = memory[channel, 7] = 0.0
            if len(radians) and change:
                loudness = memory[channel, 2] + _LOUDNESS_STEP * (change**2 - memory[channel, 2]) + 1e-300
                quiet = _quiet(memory[channel, 3], loudness)
                memory[channel, 2], memory[channel, 3] = loudness, quiet
                pushes[channel] = change * min(1.0, _LOUD_ABOVE_QUIET * quiet / loudness)
                weights[channel] = 1 / quiet
                if _is_worse(heard, change, memory[channel, 4:]):
                    for tone in range(len(radians)):
                        phasors[tone, channel] *= _RELEASE
        for tone in range(len(radians)):
            turn = complex(np.cos(radians[tone]), np.sin(radians[tone]))
            step = max(_STEP, _YOUNG_STEPS / ages[tone])
            gain, slip, size = complex(step / 2, -step / 2 * turn.real / turn.imag), 0.0, 0.1
            for channel in range(len(samples)):
                phasor, push = phasors[tone, channel], gain * pushes[channel]
                slip += weights[channel] * (push * phasor.conjugate()).imag
                size += weights[channel] * (phasor.real**2 + phasor.imag**2)
                phasors[tone, channel] = (phasor + push) * turn
            radians[tone] += _PITCH_GAIN * step * slip / size
            ages[tone] += 1


@jit(inline="always")
def _is_worse(sample: float, output_change: float, memory: np.ndarray) -> bool:
    """Whether the output has become far louder than the input, as when a tone has stopped."""
    change, memory[1], memory[0] = sample - memory[1], memory[0], sample
    memory[2] += _WORSE_STEP * (change**2 - memory[2])
    memory[3] += _WORSE_STEP * (output_change**2 - memory[3])
    return memory[3] > _WORSE_ABOVE * memory[2]


@jit(inline="always")
def _quiet(before: float, loudness: float) -> float:
    """A running median of the `loudness`, which follows a change of gain within seconds."""
    moved = before * (_QUIET_RISE if loudness > before else _QUIET_FALL)
    return min(max(moved, 1e-3 * loudness), 10 * loudness)
