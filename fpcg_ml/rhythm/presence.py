"""The beat network's opinion on whether a sound, heard alone, holds a fetal heart."""

import numpy as np

from fpcg_ml.rhythm.features import BEAT_FEATURES, BeatFeatures
from fpcg_ml.rhythm.network_stream import NetworkStream

PRESENT = 2
"""The column of the beat network's logits that says whether there is a fetus."""


class PresenceStream:
    """Hears each of `rows` sounds as if it came from the only microphone. `network` is a `BeatNetwork`."""

    def __init__(self, network: bytes, rows: int = 1) -> None:
        self._network = NetworkStream(network, "beat", (BEAT_FEATURES,), rows)
        self._features = [BeatFeatures() for _ in range(rows)]

    def push(self, bands: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """(rows, frames): log odds of a fetus in the last seconds, from `bands` (rows, frames, bands).

        Only the last chunk may have an odd number of frames.
        """
        frames = len(valid)
        if frames % 2:
            bands, valid = np.pad(bands, ((0, 0), (0, 1), (0, 0))), np.append(valid, False)
        heard = [each.push(row[None], None, valid) for each, row in zip(self._features, bands, strict=True)]
        return self._network.push(np.array(heard))[:, :frames, PRESENT]
