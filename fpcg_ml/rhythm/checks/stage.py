"""The stage between a detector and the rate estimator."""

from dataclasses import dataclass, replace
from typing import Self

from fpcg_ml.errors import FpcgError
from fpcg_ml.rhythm.checks.irregular import IrregularWatch
from fpcg_ml.rhythm.checks.mother import MotherCheck
from fpcg_ml.stages import Beats, Signals, Stage

_LEAST_AHEAD_S = 0.4
_OFFLINE_AHEAD_S = 20.0


@dataclass
class CheckState:
    mother: MotherCheck | None
    rhythm: IrregularWatch


@dataclass(frozen=True)
class BeatCheck(Stage):
    """Withholds beats that keep step with a thoracic signal, and warns of an irregular rhythm.

    It listens while the detector does, so their waits overlap and do not add up.

    Args:
        ahead_s: how much of the chest it hears after each beat.
        waits_for_beats: whether it also waits for the detector's beats of that time, as it may offline.
        in_step_s: how far a beat may lie from its place in her cycle, and still be in step.
        spared_steps: how many more beats in step it takes to withhold one, up to 5.
    """

    ahead_s: float = 2.0
    waits_for_beats: bool = False
    in_step_s: float = 0.025
    spared_steps: float = 0.0

    def __post_init__(self) -> None:
        if not (0 <= self.ahead_s <= 60 and 0.001 <= self.in_step_s <= 0.1 and 0 <= self.spared_steps <= 5):
            raise FpcgError(
                "The beat check needs ahead_s in 0-60, in_step_s in 0.001-0.1 and spared_steps in 0-5."
            )

    @property
    def lookahead_s(self) -> float:
        return self.ahead_s

    def beside(self, detector_s: float, budget_s: float) -> Self:
        """This check, waiting no longer than a detector does anyway, unless that is under 0.4 s."""
        return replace(self, ahead_s=max(0.0, min(self.ahead_s, max(detector_s, _LEAST_AHEAD_S), budget_s)))

    def offline(self) -> Self:
        return replace(self, ahead_s=_OFFLINE_AHEAD_S, waits_for_beats=True)

    def start(self, empty: Signals) -> CheckState:
        channels = len(empty.thoracic)
        mother = MotherCheck(channels, self) if channels else None
        return CheckState(mother, IrregularWatch())

    def process(self, state: CheckState, chunk: Signals, beats: Beats, final: bool = False) -> Beats:
        """Take the detector's input and its answer to that, and give the beats that may show."""
        if state.mother:
            beats = state.mother.push(chunk.thoracic, beats, final)
        notices = state.rhythm.push(beats)
        return replace(beats, notices=tuple(notices)) if notices else beats
