"""What the blind source separators share: a long past, whitening, naming, and a steady output."""

from abc import abstractmethod
from dataclasses import dataclass, field

import numpy as np

from fpcg_ml.baselines.history import History
from fpcg_ml.baselines.naming import SourceNamer
from fpcg_ml.errors import FpcgError
from fpcg_ml.sensors.gate import correlated_channels
from fpcg_ml.stages import Signals
from fpcg_ml.windowed import Window, WindowedExtractor

_FAINTEST_SHARE = 0.05


def whitening(covariance: np.ndarray) -> np.ndarray:
    """(components, channels): the map to unit-variance principal components of the standardised channels."""
    spread = np.sqrt(np.diag(covariance))
    variances, axes = np.linalg.eigh(covariance / np.outer(spread, spread))
    kept = variances > 1e-10 * variances[-1]
    axes = axes[:, kept] * np.where(axes[0, kept] < 0, -1, 1)
    return (axes / np.sqrt(variances[kept])).T[::-1] / spread


@dataclass
class _Voice:
    """One output. It has the sign and size that its source has at the `anchor` channel, times `factor`."""

    weights: np.ndarray
    anchor: int = 0
    factor: float = 1.0

    def follow(self, unmixing: np.ndarray, covariance: np.ndarray, active: np.ndarray, settled: bool) -> None:
        gains = covariance @ unmixing
        shares = active * np.abs(gains) / (np.sqrt(np.diag(covariance)) + 1e-300)
        # Where a source is faint, its sign would flip by chance.
        audible = shares > _FAINTEST_SHARE * shares.max()
        if not (settled and audible[self.anchor]):
            self.anchor, self.factor = int(audible.argmax()), 1.0
            before = self.weights @ gains
            if settled and before**2 > 0.25 * (self.weights @ covariance @ self.weights):
                self.factor = before / gains[self.anchor]
        self.weights = self.factor * gains[self.anchor] * unmixing


@dataclass
class _SeparatorMemory:
    history: History
    unmixing: np.ndarray
    voices: list[_Voice]
    namer: SourceNamer = field(default_factory=SourceNamer)


@dataclass(frozen=True)
class Separator(WindowedExtractor):
    """Unmixes the abdominal channels with a matrix that is found anew every `update_s` from `memory_s`.

    The fetal source becomes the abdominal signal. The maternal source and the breathing become `thoracic`
    and `breathing`, unless the stream has those already. A channel is left out while it is zero, or while
    its correlation with each other one is below `gate`.
    """

    _guesses_chest = True

    hop_s: float = 0.5
    past_s: float = 0.0
    future_s: float = 0.5
    memory_s: float = 12.0
    update_s: float = 2.0
    gate: float = 0.0

    def __post_init__(self) -> None:
        if not (2 <= self.memory_s <= 300 and 0 < self.update_s <= self.memory_s and 0 <= self.gate < 1):
            raise FpcgError(
                "A separator needs memory_s in 2-300, 0 < update_s <= memory_s and 0 <= gate < 1."
            )

    @abstractmethod
    def rotation(self, white: np.ndarray) -> np.ndarray:
        """The orthogonal matrix that turns whitened signals (components, time) into the sources."""

    def unmixing(self, mixed: np.ndarray) -> np.ndarray:
        """(sources, channels): the matrix that turns zero-mean `mixed` into sources of unit variance."""
        to_white = whitening(mixed @ mixed.T / mixed.shape[1])
        return to_white if len(to_white) == 1 else self.rotation(to_white @ mixed) @ to_white

    def prepare(self, empty: Signals) -> tuple[Signals, _SeparatorMemory]:
        channels = len(empty.abdominal)
        memory = _SeparatorMemory(
            history=History(channels, self.memory_s, self.update_s),
            unmixing=np.empty((0, channels)),
            voices=[_Voice(np.zeros(channels)) for _ in range(3)],
        )
        return _with_sources(empty, np.empty((3, 0)), empty.valid), memory

    def transform(self, memory: _SeparatorMemory, window: Window) -> Signals:
        hop = window.signals[window.keep]
        before = np.array([voice.weights for voice in memory.voices])
        in_use_before = memory.history.in_use
        if (past := memory.history.listen(window)) is not None:
            self._solve(memory, past)
        sources = np.array([voice.weights for voice in memory.voices]) @ hop.abdominal
        if past is not None and in_use_before.any() and memory.history.in_use[in_use_before].all():
            sources += np.linspace(1, 0, len(hop)) * (before @ hop.abdominal - sources)
        return _with_sources(hop, sources, hop.valid & memory.voices[0].weights.any())

    def _solve(self, memory: _SeparatorMemory, past: np.ndarray) -> None:
        covariance = past @ past.T / past.shape[1]
        active = memory.history.in_use & (np.diag(covariance) > 1e-280)
        if self.gate:
            active &= correlated_channels(covariance * np.outer(active, active), self.gate)
        rows: tuple[int | None, ...] = (None, None, None)
        if active.any():
            found = self.unmixing(past[active])
            unmixing = np.zeros((len(found), len(past)))
            unmixing[:, active] = found
            gains = unmixing @ covariance
            shares = (gains[:, active] ** 2 / np.diag(covariance)[active]).mean(axis=1)
            new_s = memory.history.solved()
            names = memory.namer.name(unmixing @ past, shares, gains @ memory.unmixing.T, new_s)
            rows = (names.fetal, names.maternal, names.breathing)
            memory.unmixing = unmixing
        for voice, row in zip(memory.voices, rows, strict=True):
            if row is None:
                voice.weights = np.zeros(len(past))
            else:
                voice.follow(memory.unmixing[row], covariance, active, memory.history.is_settled)


def _with_sources(signals: Signals, sources: np.ndarray, valid: np.ndarray) -> Signals:
    thoracic = signals.thoracic if len(signals.thoracic) else sources[1:2]
    return Signals(sources[:1], thoracic, signals.breathing if len(signals.breathing) else sources[2:], valid)
