"""What the fetal QRS network hears, in training and in a stream alike. Times are in frames of 4 ms."""

import numpy as np

from fpcg_ml.kernels.jit import jit
from fpcg_ml.rhythm.qrs.matched_filter import MatchedFilter
from fpcg_ml.rhythm.qrs.steady import SteadyTrain, steady_train

BAND_HZ = (10.0, 90.0)
STRIDE = 16
"""The network takes a multiple of this many frames."""
TRACKS = ("matched filter", "mother", "valid")
MOST_LEADS = 4
"""The network has learned from no more, so more are first mixed down to this many."""
_GAP_MARGIN = 4
_MOTHER_AT_REST = 1.5


class NetworkInputs:
    """The inputs for one window of band-passed signals.

    Args:
        frames: (leads, time), the abdominal leads after maternal subtraction.
        maternal_frames: (leads, time), the leads in which the mother is heard.
        valid: (time,), false in gaps.
        first: The network hears the frames from here on. Earlier ones only teach the filters.
    """

    def __init__(
        self, frames: np.ndarray, maternal_frames: np.ndarray, valid: np.ndarray, first: int = 0
    ) -> None:
        self.mother = _envelope(maternal_frames, valid)
        self._filter = MatchedFilter(frames, valid, np.empty(0, dtype=np.int64))
        if np.count_nonzero(frames.any(axis=1)) > MOST_LEADS:
            mixtures = _spikiest(self._filter.whitened(0), self.mother < _MOTHER_AT_REST)
            self._filter = MatchedFilter(mixtures, valid, np.empty(0, dtype=np.int64))
        self._frames, self._valid, self._first = frames, valid, first
        self.leads = self._filter.whitened(first).astype(np.float32)
        self.likeness = 0.0
        """How alike the complexes were at the beats that `tracks` was last given."""

    def tracks(self, beats: np.ndarray, trust: np.ndarray) -> np.ndarray:
        """(`TRACKS`, time), with the filter matched to `beats`, each of which counts by its `trust`."""
        first = self._first
        output, self.likeness = self._filter.output(beats, trust, first)
        return np.array((output, self.mother[first:], self._valid[first:]), dtype=np.float32)

    def steady_train(self, beats: np.ndarray) -> SteadyTrain:
        """A faint rhythm, looked for in the direction from which the complexes at `beats` come."""
        loudness = np.square(_envelope(self._frames, self._valid))
        return steady_train(self._filter.loudest_mixture(beats), loudness, self._valid, self._first)


def _spikiest(white: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """(`MOST_LEADS`, time): the directions of the `white` leads from which loud frames come.

    They are the leading eigenvectors of the sum of |x|^4 x x^T over the frames that `counts` marks, as in
    Cardoso's FOBI (1989). The weight has a ceiling, so that one artefact cannot choose a direction.
    """
    weights = counts * np.minimum(np.square(white).sum(axis=0), 4 * len(white)) ** 2
    return np.linalg.eigh(white * weights @ white.T)[1][:, -MOST_LEADS:].T @ white


def bridged(rows: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """`rows` (leads, samples) with a line across each gap. A clipped R peak would else ring like a beat."""
    if valid.all() or not valid.any():
        return rows
    is_bridged = np.convolve(~valid, np.ones(2 * _GAP_MARGIN + 1))[_GAP_MARGIN:-_GAP_MARGIN] > 0
    missing, known = np.flatnonzero(is_bridged), np.flatnonzero(~is_bridged)
    rows = rows.copy()
    for row in rows:
        row[missing] = np.interp(missing, known, row[known]) if len(known) else 0.0
    return rows


@jit(fastmath=True)
def _envelope(frames: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """(time,): the size of all leads together, at unit RMS. Each lead that is not dead counts the same."""
    total, live = np.zeros(len(valid)), 0
    for lead in range(len(frames)):
        row, energy = frames[lead], 0.0
        for n in range(len(valid)):
            energy += valid[n] * row[n] ** 2
        if energy > 0:
            live += 1
            for n in range(len(valid)):
                total[n] += row[n] ** 2 * (1 / energy)
    scale = np.count_nonzero(valid) / max(live, 1)
    for n in range(len(valid)):
        total[n] = np.sqrt(total[n] * scale) * valid[n]
    return total
