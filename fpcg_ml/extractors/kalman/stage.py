"""The Kalman canceller as a streaming stage, steered by rules or by two small networks.

`fpcg_ml.models.KalmanLayer` is the readable, trainable definition; docs/methods/cancellers.md explains it.
"""

from dataclasses import dataclass, field, fields

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.extractors.canceller import is_between, require, require_reference
from fpcg_ml.extractors.kalman import kalman_blend, kalman_filters, spectra
from fpcg_ml.extractors.kalman.kalman_state import HELD, Row, Rules, new_row, new_sliding, rules_from
from fpcg_ml.extractors.kalman.networks import Networks
from fpcg_ml.extractors.kalman.spectra import BINS, BLOCK, FRAMES, HOP, LAG_BLOCKS
from fpcg_ml.kernels.backlog import Backlog
from fpcg_ml.kernels.jit import jit
from fpcg_ml.stages import RATE_HZ, Extractor, Signals

MAX_REFERENCES = 8
_LAG = LAG_BLOCKS * BLOCK + HOP
"""From the first sample that a step outputs to the first sample of the block that it learns from."""
_STEP_SPAN = _LAG + BLOCK + spectra.AFTER


@dataclass
class _State:
    rules: Rules
    rows: list[Row]
    sliding: np.ndarray
    wanted: np.ndarray
    networks: Networks | None
    empty: Signals
    waiting: Backlog
    """The input's rows and its `valid`, from the next output sample on. It starts with `_LAG` of silence."""
    blocks: int = 0


@dataclass(frozen=True)
class KalmanCanceller(Extractor):
    """Cancels the mother's heart with a slow and a fast filter, trusting each time-frequency cell as far as
    the fetus is quiet in it. The output is limited to 5-250 Hz. All settings are positive.
    """

    memory_s: float = 8.0
    """Of the slow filter."""
    fast_memory_s: float = 1.2
    surge_power: float = 2.0
    """The fast filter's memory shrinks with this power of a surge in its error."""
    stay_odds: float = 180.0
    """Against the slow filter restarting from the fast one, in a block where it does no worse."""
    restart_power: float = 12.0
    """Those odds fall with this power of the ratio of their errors."""
    gain_variance: float = 7e-4
    """Of the path's relative gain from one block to the next: breathing."""
    prior_floor: float = 2e-4
    """The prior variance of an unused tap, between channels of equal power."""
    prior_share: float = 1.8
    """How much of the nearby taps' squares is added to that."""
    noise_share: float = 0.045
    """How much of a bin's usual noise is added to the noise seen in a cell."""
    smooth_frames: float = 0.3
    smooth_bins: float = 1.1
    """The width of the Gaussian that gathers the noise of a cell."""
    gain_frames: float = 1.6
    """The width of the Gaussian over which the output's gain is fitted."""
    gain_stiffness: float = 27.0
    """The prior precision of that gain."""
    frame_sharpness: float = 4.5
    block_sharpness: float = 1.2
    """A candidate's weight in the output falls with these powers of its error in the frame and the block."""
    future_odds: float = 3.0
    fast_odds: float = 0.25
    raw_odds: float = 0.02
    """The weight of the later slow filter, the fast one and no filter, against the earlier slow filter."""
    mask_strength: float = 1.5e-4
    """The share of the cancelled power that is taken to be left over, and masked."""

    def __post_init__(self) -> None:
        for rule in RULES:
            value = getattr(self, rule)
            require(is_between(value, 1e-30, 1e30), "Kalman canceller", rule, "a positive number", value)

    @property
    def lookahead_s(self) -> float:
        return spectra.LATENCY / RATE_HZ

    @property
    def _least_delay_s(self) -> float:
        return (spectra.LATENCY - BLOCK) / RATE_HZ

    def _networks(self) -> Networks | None:
        return None

    def start(self, empty: Signals) -> _State:
        require_reference("This model", empty)
        rows, channels = len(empty.abdominal), len(empty.thoracic)
        if channels > MAX_REFERENCES:
            raise FpcgError(
                f"This model takes at most {MAX_REFERENCES} chest channels, not {channels}. "
                "Choose fewer with --thoracic."
            )
        waiting = Backlog(rows + channels + len(empty.breathing) + 1)
        waiting.push(np.zeros((rows + channels + len(empty.breathing), _LAG)), np.ones((1, _LAG)))
        return _State(
            rules_from({rule: float(getattr(self, rule)) for rule in RULES}),
            [new_row(channels) for _ in range(rows)],
            new_sliding(channels),
            np.zeros((HELD, rows, FRAMES, 2 * BINS)),
            self._networks(),
            empty[:0],
            waiting,
        )

    def process(self, state: _State, chunk: Signals, final: bool = False) -> Signals:
        waiting = state.waiting.push(chunk.abdominal, chunk.thoracic, chunk.breathing, chunk.valid[None])
        length, rows = waiting.shape[1], len(state.rows)
        if length < _STEP_SPAN and not final:
            return state.empty
        steps = -(-length // BLOCK) if final else (length - _STEP_SPAN) // BLOCK + 1
        if final and steps:
            # Holding the last value ends the breathing swing without a step, which would ring like a beat.
            waiting = np.pad(waiting, ((0, 0), (0, _STEP_SPAN)), "edge")
            waiting[-1, length:] = False
        lead_in, heard = max(0, _LAG - state.blocks * BLOCK), rows + len(chunk.thoracic)
        fetal = np.empty((rows, steps * BLOCK))
        for start in range(0, steps * BLOCK, BLOCK):
            window = waiting[:, start + _LAG - spectra.BEFORE : start + _STEP_SPAN].copy()
            _step(state, window[:heard], window[-1], fetal[:, start : start + BLOCK])
        done = min(steps * BLOCK, length)
        rest = waiting[rows:, lead_in:done].copy()
        state.waiting.drop(done)
        return Signals(fetal[:, lead_in:done], rest[: heard - rows], rest[heard - rows : -1], rest[-1] != 0)


RULES = tuple(each.name for each in fields(KalmanCanceller))


@dataclass(frozen=True)
class LearnedCanceller(KalmanCanceller):
    """The Kalman canceller with two ONNX networks that correct its rules, block by block.

    `steering` sets each cell's noise and the filters' forgetting. `mixing` blends and masks the output.
    """

    steering: bytes = field(default=b"", repr=False)
    mixing: bytes = field(default=b"", repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not all(isinstance(model, bytes) and model for model in (self.steering, self.mixing)):
            raise FpcgError(
                "The learned canceller needs ONNX files: give steering and mixing as {_file_: PATH}."
            )

    def _networks(self) -> Networks:
        return Networks(self.steering, self.mixing)


def _step(state: _State, window: np.ndarray, valid: np.ndarray, fetal: np.ndarray) -> None:
    """Learn from one block, and fill `fetal` (rows, BLOCK) with the one from LAG_BLOCKS before."""
    slot, networks = state.blocks % HELD, state.networks
    spectra.analyse(window, state.wanted[slot], state.sliding[slot])
    for index, row in enumerate(state.rows):
        block = state.sliding, state.wanted, index, slot
        if kalman_filters.observe(row, *block, valid) and networks:
            networks.steer(row)
        _update_and_compare(row, state.rules, *block)
        if networks:
            networks.mix(row)
        weighed = row.candidates, row.explained, row.logits, row.mix_steps[0]
        kalman_blend.blend(*weighed, state.rules.mask_strength, row.overlap, fetal[index])
    state.blocks += 1


@jit
def _update_and_compare(
    row: Row, rules: Rules, sliding: np.ndarray, wanted: np.ndarray, index: int, slot: int
) -> None:
    """In one call, since passing a `Row` to a kernel takes a third as long as either."""
    kalman_filters.update(row, rules, sliding, wanted, index, slot)
    kalman_blend.compare(row, rules, sliding, wanted, index, slot)
