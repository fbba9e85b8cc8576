"""The fetal signal as a mono float WAV, written as it comes.

libsndfile stamps float files with the time and hides why a write failed, so equal runs would differ and a
full disk would go unnamed.
"""

import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from fpcg_ml.stages import RATE_HZ

_HEADER = struct.Struct("<4sI4s 4sIHHIIHHH 4sII 4sI")
_IEEE_FLOAT = 3
_SAMPLE = np.dtype("<f4")


@contextmanager
def appending_wav(path: Path) -> Iterator[Callable[[np.ndarray], object]]:
    """Yield a function that appends samples (time,) at 1 kHz."""
    with path.open("wb") as file:
        file.write(bytes(_HEADER.size))
        yield lambda samples: file.write(samples.astype(_SAMPLE).tobytes())
        size, width = file.tell() - _HEADER.size, _SAMPLE.itemsize
        file.seek(0)
        file.write(
            _HEADER.pack(
                *(b"RIFF", _HEADER.size - 8 + size, b"WAVE"),
                *(b"fmt ", 18, _IEEE_FLOAT, 1, RATE_HZ, RATE_HZ * width, width, 8 * width, 0),
                *(b"fact", 4, size // width),
                *(b"data", size),
            )
        )


def read_stretch(path: Path, start_s: int, length_s: int) -> np.ndarray:
    """(time,): a part of a file that `appending_wav` wrote."""
    offset = _HEADER.size + start_s * RATE_HZ * _SAMPLE.itemsize
    return np.fromfile(path, _SAMPLE, length_s * RATE_HZ, offset=offset)
