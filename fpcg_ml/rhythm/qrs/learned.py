"""The fetal QRS detector with a network."""

from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Self

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.kernels.jit import jit
from fpcg_ml.kernels.onnx_session import OnnxSession, session_for
from fpcg_ml.rhythm.qrs.band import FRAME, FRAME_HZ, QrsBand, median, refined
from fpcg_ml.rhythm.qrs.detector import QrsDetector, check_lead_count
from fpcg_ml.rhythm.qrs.maternal import loudest_beats, maternal_leads
from fpcg_ml.rhythm.qrs.network_inputs import BAND_HZ, STRIDE, NetworkInputs, bridged
from fpcg_ml.rhythm.qrs.not_the_mother import sharpness
from fpcg_ml.rhythm.qrs.path import best_path
from fpcg_ml.rhythm.qrs.quality import (
    CUES,
    HIGHEST_LOGIT,
    LOWEST_LOGIT,
    presence_cues,
    quality,
    read_weights,
    rhythm_cues,
    steady_cues,
)
from fpcg_ml.rhythm.qrs.steady import SteadyTrain
from fpcg_ml.stages import Signals
from fpcg_ml.windowed import Window

_CONTEXT_S = 1.2
"""What the network hears before a hop. The first half of it gives no new logits."""
_OPENING_S, _OPENING_PASSES = 3.0, 3
"""Hops that begin this early have no filter yet, and go round more often to find one."""
_UNSETTLED_S, _SETTLED_S, _UNSETTLED_QUALITY = 2.0, 5.0, 0.85
"""A beat in the first 2 s needs this quality, unless 5 s have been heard."""
_CHANCE_LOGIT = -3.5
_STRAY_LOGIT = -2.5
_STRAY_REACH = 12
_CLOSEST_BEATS = round(0.22 * FRAME_HZ)
_EARLY = 10
_LEAST_TRUST = 0.02
_FEWEST_BEATS = 3
_CLEAR_BEATS, _CLEAR_LOGIT, _CLEAR_EVIDENCE = 12, 2.5, 20.0
"""If the median of this many last beats has this logit, no faint rhythm is looked for."""
_EVIDENCE_MEMORY_S = 12.0
_STEADY_LOGIT, _NEEDED_EVIDENCE = -0.5, 2.0


@dataclass
class _Memory:
    session: OnnxSession
    band: QrsBand
    """The abdominal leads, and then the mother's."""
    valid: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=bool))
    heard: np.ndarray = field(default_factory=lambda: np.empty((4, 0)))
    """The logits of each moment alone, those in context, the matched filter's output, `_steady_logits`."""
    past_evidence: float = 0.0
    """A running mean of the evidence for a steady rhythm."""
    path: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    """The last reading, as frames of the band."""


@dataclass(frozen=True)
class LearnedQrsDetector(QrsDetector):
    """Fetal R peaks at 48 to 230 bpm, from a network that hears any number of leads in any order.

    At each hop the network reads the newest seconds of the leads, the mother's envelope, and the output of
    a filter matched to the beats found in the last `memory_s`. A search for a steady rhythm picks a path
    through its logits, and the next filter is matched to that. Where the beats are faint, `steady_train`
    guides it. The beats of the path, and tall peaks beside it, count if their quality reaches `min_quality`.

    Args:
        network: A `QrsNetwork` in ONNX.
        quality_weights: The safetensors file that `fpcg_ml.rhythm.qrs.quality` reads.
        memory_s: How far back the filter and the search look, up to 60 s.
        passes: How many times each hop goes round filter, network and search, 1 to 10.
    """

    hop_s: float = 0.8
    lag_s: float = 2.0
    min_quality: float = 0.4
    network: bytes = field(default=b"", repr=False)
    quality_weights: bytes = field(default=b"", repr=False)
    memory_s: float = 32.0
    passes: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.lookahead_s + 2 <= self.memory_s <= 60:
            raise FpcgError("The fetal QRS network needs memory_s from hop_s + lag_s + 2 to 60.")
        if not (isinstance(self.passes, Integral) and 1 <= self.passes <= 10):
            raise FpcgError(f"The fetal QRS network needs 1 to 10 passes, not {self.passes}.")
        if not self.network:
            raise FpcgError("The fetal QRS network has no weights. Start from the config `qrs_network`.")
        read_weights(self.quality_weights if isinstance(self.quality_weights, bytes) else b"")

    def offline(self) -> Self:
        """Each beat is judged with 12 s or more of its future, and the filter is matched again to that."""
        return replace(
            self, hop_s=8.0, lag_s=12.0, memory_s=max(self.memory_s, 36.0), passes=max(self.passes, 2)
        )

    def _new_memory(self, empty: Signals) -> _Memory:
        check_lead_count(empty)
        rows = len(empty.abdominal) + len(maternal_leads(empty))
        return _Memory(session_for(self.network), QrsBand(rows, BAND_HZ, self.memory_s))

    def _recent_beats(self, memory: _Memory, window: Window) -> tuple[np.ndarray, np.ndarray]:
        frames, cues = self._candidates(memory, window)
        qualities = quality(cues, self.quality_weights)
        if memory.band.first + len(memory.valid) < _SETTLED_S * FRAME_HZ:
            # A canceller that is still learning leaves a step at each of its hops, which looks like a rhythm.
            qualities = qualities * ((frames > _UNSETTLED_S * FRAME_HZ) | (qualities >= _UNSETTLED_QUALITY))
        return frames / FRAME_HZ, qualities * _is_best_nearby(frames, qualities)

    def _candidates(self, memory: _Memory, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """The possible beats in and around the hop, as fractional frames of the stream, and their cues."""
        _take_in(memory, window)
        band, leads = memory.band, len(window.signals.abdominal)
        alone, logits, matched, steady = memory.heard
        start, stop = (
            (window.start + edge) // FRAME - band.first for edge in (window.keep.start, window.keep.stop)
        )
        first = max(0, start - round(_CONTEXT_S * FRAME_HZ))
        first += (len(logits) - first) % STRIDE
        if len(logits) - first < _FEWEST_BEATS * _CLOSEST_BEATS:
            return np.empty(0), np.empty((0, len(CUES)))
        fetal, hers = band.frames[:leads], band.frames[leads:]
        inputs = NetworkInputs(fetal, hers, memory.valid, first)
        renewed = first if first < STRIDE else (first + start) // 2
        is_opening = band.first + start < _OPENING_S * FRAME_HZ
        either = np.maximum(logits, steady)
        for _ in range(self.passes + _OPENING_PASSES * is_opening):
            is_clear = median(logits[memory.path[-_CLEAR_BEATS:]]) > _CLEAR_LOGIT
            train = None if is_clear or len(memory.path) < _FEWEST_BEATS else inputs.steady_train(memory.path)
            tracks = inputs.tracks(memory.path, _LEAST_TRUST + 1 / (1 + np.exp(-either[memory.path])))
            (heard,) = memory.session.run(None, {"leads": inputs.leads[None], "tracks": tracks[None]})
            memory.heard[:3, renewed:] = np.concatenate([heard[0], tracks[:1]])[:, renewed - first :]
            steady[renewed:] = _steady_logits(train, len(steady))[renewed:]
            either = np.maximum(logits, steady)
            memory.path, costs = best_path(either, _evidence(either, memory.valid))
        evidence = min(train.evidence, 2 * _CLEAR_EVIDENCE) if train else is_clear * _CLEAR_EVIDENCE
        memory.past_evidence += (evidence - memory.past_evidence) * min(self.hop_s / _EVIDENCE_MEMORY_S, 1)
        path = memory.path
        if len(path) < _FEWEST_BEATS:
            return np.empty(0), np.empty((0, len(CUES)))
        maternal, strays = loudest_beats(inputs.mother), _strays(logits, path)
        due = _between(path, strays, start - _EARLY, stop + _CLOSEST_BEATS)
        ratio = sharpness(fetal, path) / (sharpness(hers, maternal) or np.inf)
        cues = rhythm_cues(due, path, costs, strays, logits, inputs.mother, maternal, ratio, inputs.likeness)
        presence = presence_cues(due, path, strays, alone, matched, inputs.mother)
        faint = steady_cues(due, train, memory.past_evidence)
        return refined(due, either) + band.first, np.hstack([cues, presence, faint])


def _steady_logits(train: SteadyTrain | None, frames: int) -> np.ndarray:
    """(frames,): peaks that draw the path to the beats of a `train`, as far as it is believed."""
    logits = np.full(frames, LOWEST_LOGIT)
    if train:
        doubt = np.logaddexp(0, _NEEDED_EVIDENCE - train.evidence)
        logits[train.beats] = _STEADY_LOGIT + np.log(train.chances) - doubt
    return logits


def _take_in(memory: _Memory, window: Window) -> None:
    """Move the band, and all that is counted in its frames, on to the end of `window`."""
    signals, band = window.signals, memory.band
    old_first, first_new = band.first, (band.first + band.frames.shape[1]) * FRAME - window.start
    band.extend(
        bridged(np.concatenate([signals.abdominal, maternal_leads(signals)]), signals.valid), window.start
    )
    spent, valid = band.first - old_first, signals.valid[first_new::FRAME]
    memory.valid = np.concatenate([memory.valid, valid])[spent:]
    unheard = np.repeat([[LOWEST_LOGIT], [LOWEST_LOGIT], [0.0], [LOWEST_LOGIT]], len(valid), axis=1)
    memory.heard = np.concatenate([memory.heard[:, spent:], unheard], axis=1)
    memory.path = memory.path[memory.path >= spent] - spent


@jit
def _evidence(logits: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """The log-likelihood ratio of a beat. Its floor lets a path bridge a beat that did not come."""
    evidence = np.empty(len(logits))
    for n in range(len(logits)):
        evidence[n] = valid[n] * 1.5 * (min(max(logits[n], -6.0), HIGHEST_LOGIT) - _CHANCE_LOGIT)
    return evidence


@jit
def _strays(logits: np.ndarray, path: np.ndarray) -> np.ndarray:
    """Tall peaks that the path passes over, such as premature beats."""
    strays, count = np.empty(len(logits), dtype=np.int64), 0
    for n in range(1, len(logits) - 1):
        if logits[n] > _STRAY_LOGIT and logits[n - 1] < logits[n]:
            is_stray = True
            for other in logits[max(0, n - _STRAY_REACH) : n + _STRAY_REACH + 1]:
                is_stray &= other <= logits[n]
            for beat in path:
                is_stray &= abs(beat - n) > _STRAY_REACH
            strays[count], count = n, count + is_stray
    return strays[:count]


def _between(path: np.ndarray, strays: np.ndarray, start: int, stop: int) -> np.ndarray:
    beats = [beat for beat in path.tolist() + strays.tolist() if start <= beat < stop]
    return np.array(sorted(beats), dtype=np.int64)


@jit
def _is_best_nearby(frames: np.ndarray, qualities: np.ndarray) -> np.ndarray:
    is_best = np.ones(len(frames), dtype=np.bool_)
    for k in range(len(frames)):
        for other in range(len(frames)):
            is_best[k] &= abs(frames[k] - frames[other]) >= _CLOSEST_BEATS or qualities[other] <= qualities[k]
    return is_best
