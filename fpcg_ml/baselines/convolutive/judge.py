"""The beat network's opinion of a filter. Pace alone confuses hearts that are unusually fast or slow."""

from dataclasses import dataclass

import numpy as np

from fpcg_ml.baselines.convolutive.steering import filtered
from fpcg_ml.rhythm.envelopes import subbands
from fpcg_ml.rhythm.presence import PresenceStream
from fpcg_ml.stages import RATE_HZ

_HEARD = 6 * RATE_HZ
_MARGIN, _SURE = 1.0, 2.0


@dataclass(frozen=True)
class Verdict:
    """The log odds of a fetus in what a filter keeps, and in what it removes. The default says nothing."""

    kept: float = 0.0
    removed: float = 0.0

    @property
    def keeps_fetus(self) -> bool:
        return self.kept > max(self.removed + _MARGIN, _SURE)

    @property
    def removes_fetus(self) -> bool:
        return self.removed > max(self.kept + _MARGIN, 0.0)

    @property
    def is_swapped(self) -> bool:
        return self.removed > _SURE and self.kept < 0


def judged(network: bytes, mixed: np.ndarray, weights: np.ndarray) -> Verdict:
    """What `network` hears in the last 6 s of `mixed` (channels, time) behind `weights` (channels, taps)."""
    latest = mixed[:, -_HEARD:]
    kept = filtered(latest, weights)
    bands = subbands(np.stack([kept, latest[0] - kept]))
    logits = PresenceStream(network, 2).push(bands, np.ones(bands.shape[1], dtype=bool))
    # It takes a while to hear a rhythm.
    return Verdict(*logits[:, logits.shape[1] // 2 :].mean(axis=1).tolist())
