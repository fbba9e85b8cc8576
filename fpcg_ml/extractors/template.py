"""Stages for ECG that need no chest lead."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Self

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.extractors.maternal_template import MaternalTemplate
from fpcg_ml.rhythm.qrs.maternal import MaternalFinder, maternal_leads
from fpcg_ml.stages import RATE_HZ, Signals
from fpcg_ml.windowed import Window, WindowedExtractor

_LONG_FUTURE_S = 4.0


@dataclass(frozen=True)
class _TemplateStage(WindowedExtractor):
    hop_s: float = 0.4
    past_s: float = 16.0
    future_s: float = 0.8
    beats: int = 20
    stiffness: float = 0.3
    smoothed_beats: float = 0.0

    def __post_init__(self) -> None:
        if not (isinstance(self.beats, Integral) and 1 <= self.beats <= 200 and self.stiffness > 0):
            raise FpcgError("A maternal template needs 1 to 200 beats and a positive stiffness.")
        if not 0 <= self.smoothed_beats <= 200:
            raise FpcgError(f"smoothed_beats must be 0 to 200, not {self.smoothed_beats}.")
        if not (0.05 <= self.hop_s <= 2 and self.future_s >= 0.5 and 2 <= self.past_s <= 300):
            raise FpcgError(
                "A maternal template needs hop_s in 0.05 to 2, future_s >= 0.5, past_s in 2 to 300."
            )

    def offline(self) -> Self:
        """The averaged beats lie on both sides of each beat, so her first is removed as well as the rest."""
        return replace(
            self, hop_s=2.0, future_s=max(self.future_s, min(self.past_s / 2, 7.0), _LONG_FUTURE_S)
        )

    def _new_template(self, empty: Signals) -> MaternalTemplate:
        finder = MaternalFinder(len(maternal_leads(empty)))
        is_centred = self.future_s >= _LONG_FUTURE_S
        return MaternalTemplate(finder, self.beats, self.stiffness, self.smoothed_beats, is_centred)

    def _maternal(self, template: MaternalTemplate, window: Window) -> np.ndarray:
        is_last = len(window.signals) - window.keep.stop < round(self.future_s * RATE_HZ)
        return template.estimate(window, is_last)


@dataclass(frozen=True)
class TemplateSubtraction(_TemplateStage):
    """Subtracts the mean of the mother's last `beats` beats, with the QRS fitted to each beat anew.

    A higher `stiffness` keeps the QRS nearer to the mean. While the mean is of fewer than about
    `smoothed_beats`, it is smoothed outside the QRS. Without a chest lead, what was subtracted becomes the
    thoracic signal, which gives the maternal rate. After Cerutti et al. (1986).
    """

    def prepare(self, empty: Signals) -> tuple[Signals, MaternalTemplate]:
        output = empty if len(empty.thoracic) else replace(empty, thoracic=empty.abdominal)
        return output, self._new_template(empty)

    def transform(self, memory: MaternalTemplate, window: Window) -> Signals:
        hop, maternal = window.signals[window.keep], self._maternal(memory, window)
        thoracic = hop.thoracic if len(hop.thoracic) else maternal
        return Signals(hop.abdominal - maternal, thoracic, hop.breathing, hop.valid)


@dataclass(frozen=True)
class AbdominalReference(_TemplateStage):
    """Makes the maternal template of each abdominal lead a thoracic channel, so that any canceller applies.

    Fetal beats average out of it, which a mixture of the leads cannot promise.
    """

    def prepare(self, empty: Signals) -> tuple[Signals, MaternalTemplate]:
        return replace(empty, thoracic=empty.abdominal), self._new_template(empty)

    def transform(self, memory: MaternalTemplate, window: Window) -> Signals:
        return replace(window.signals[window.keep], thoracic=self._maternal(memory, window))
