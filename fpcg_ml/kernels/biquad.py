"""IIR filtering in second-order sections, without SciPy's overhead on each short chunk."""

import numpy as np

from fpcg_ml.kernels.jit import jit


@jit
def filter_sections(sections: np.ndarray, samples: np.ndarray, memory: np.ndarray) -> np.ndarray:
    """`scipy.signal.sosfilt` on `samples` (channels, time). Updates `memory` (channels, sections, 2)."""
    output = np.empty(samples.shape)
    for channel in range(samples.shape[0]):
        for n in range(samples.shape[1]):
            value = samples[channel, n]
            for s in range(len(sections)):
                result = sections[s, 0] * value + memory[channel, s, 0]
                if abs(result) < 1e-140:  # a tail decaying in silence would turn subnormal, and slow
                    result = 0.0
                memory[channel, s, 0] = (
                    sections[s, 1] * value - sections[s, 4] * result + memory[channel, s, 1]
                )
                memory[channel, s, 1] = sections[s, 2] * value - sections[s, 5] * result
                value = result
            output[channel, n] = value
    return output
