"""The recent past of an array, for a separator to learn from."""

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.stages import RATE_HZ
from fpcg_ml.windowed import Window

_MAX_CHANNELS = 32
_SETTLING = 6 * RATE_HZ
_REJOIN_AFTER = 4 * RATE_HZ
_SHORTEST_PAST = RATE_HZ // 10
_LOUDNESS_FRAME = RATE_HZ // 2


class History:
    """The last `memory_s` of valid samples. A channel is out of use while it is zero, and for 4 s after.

    A new solution is due every `update_s`, and in the first seconds every `early_update_s`.
    """

    def __init__(self, channels: int, memory_s: float, update_s: float, early_update_s: float = 0.0) -> None:
        if not 2 <= channels <= _MAX_CHANNELS:
            raise FpcgError(
                f"Source separation needs 2 to {_MAX_CHANNELS} abdominal channels, and there are {channels}. "
                "Name them with --abdominal, or choose a model for one channel, such as wavelet."
            )
        self.in_use = np.zeros(channels, dtype=bool)
        self._length, self._update = round(memory_s * RATE_HZ), update_s * RATE_HZ
        self._early_update = min(early_update_s, update_s) * RATE_HZ
        self._past = np.empty((channels, 0))
        self._live_for = np.zeros(channels, dtype=np.int64)
        self._received = self._heard = self._solved_at = 0

    @property
    def is_settled(self) -> bool:
        """False in the first seconds, when a little more sound is worth a new solution."""
        return self._heard > _SETTLING

    def listen(self, window: Window) -> np.ndarray | None:
        """Take in what is new in `window`. If it is time to solve again, the past (channels, time)."""
        unheard = window.signals[self._received - window.start :]
        self._received += len(unheard)
        new = unheard.abdominal[:, unheard.valid]
        moving = np.count_nonzero(new, axis=1)
        if not moving.any():
            return None
        self._live_for = np.where(moving > 0.9 * moving.max(), self._live_for + new.shape[1], 0)
        self._past = np.concatenate([self._past, new], axis=1)[:, -self._length :]
        self._heard += new.shape[1]
        in_use = self._live_for >= min(_REJOIN_AFTER, self._live_for.max())
        is_due = self._heard - self._solved_at >= (self._update if self.is_settled else self._early_update)
        if self._heard < _SHORTEST_PAST or not (is_due or (in_use != self.in_use).any()):
            return None
        self.in_use = in_use
        return _without_knocks(self._past[:, -self._live_for[in_use].min() :], in_use)

    def solved(self) -> float:
        """Note that the past was used, and give the seconds of it that were new."""
        new_s, self._solved_at = (self._heard - self._solved_at) / RATE_HZ, self._heard
        return new_s


def _without_knocks(past: np.ndarray, in_use: np.ndarray) -> np.ndarray:
    """Centred, and with loud half seconds turned down, so that one knock does not decide the matrix.

    Only channels `in_use` count. Beside its silence, all that another one heard before would be a knock.
    """
    past = past - past.mean(axis=1, keepdims=True)
    frames = past.shape[1] // _LOUDNESS_FRAME
    if frames < 4:
        return past
    framed = past[:, -frames * _LOUDNESS_FRAME :].reshape(len(past), frames, _LOUDNESS_FRAME)
    power = np.einsum("cft,cft->cf", framed, framed)[in_use]
    typical = np.sort(power, axis=1)[:, frames // 2, None]
    excess = np.divide(power, 3 * typical, out=np.ones_like(power), where=typical > 0).max(axis=0)
    return (framed / np.sqrt(np.maximum(excess, 1))[:, None]).reshape(len(past), -1)
