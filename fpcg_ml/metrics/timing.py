"""An optional metric, in the form that a user's own has: `metrics=timing_error`."""

import numpy as np

from fpcg_ml.metrics.beats import nearest_distance_s
from fpcg_ml.recording import Recording
from fpcg_ml.stages import Output


def timing_error_ms(recording: Recording, output: Output, tolerance_s: float = 0.05) -> float | None:
    """The mean distance from a labelled beat to the nearest detected one, if within the tolerance."""
    true_s, found_s = recording.truth.beats_s, output.beats.time_s
    if true_s is None:
        return None
    errors_s = nearest_distance_s(found_s, true_s)
    errors_s = errors_s[errors_s <= tolerance_s]
    return 1000 * float(np.mean(errors_s)) if len(errors_s) else None
