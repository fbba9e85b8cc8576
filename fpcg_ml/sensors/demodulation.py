"""Passive 3x3 demodulation of one interferometer, which calibrates itself as the samples arrive."""

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.sensors.coupler import Coupler, fit_coupler
from fpcg_ml.sensors.notices import NoticeLog

BLOCK_S = 0.5
_POINTS_PER_BLOCK = 32
_FIT_POINTS = (1280, 256, 64)
_REFIT_EVERY_BLOCKS = 8
_GOOD_MISFIT = 0.02
_PATIENCE_BLOCKS = 20
_FASTEST_STEP_RAD = 0.8 * np.pi
_FADED, _VANISHED = 0.25, 0.03
_LARGEST_SAMPLE = 1e30


def demodulate(detectors: np.ndarray, coupler: Coupler | None = None) -> np.ndarray:
    """(time,): the unwrapped phase in radians of a whole record (3, time), at any sampling rate.

    Without `coupler`, one is fitted to the record, and the phase is known up to sign and offset. It is NaN
    where a sample is missing. For streams, drift and faulty detectors, use `Demodulator`.

    Args:
        detectors: (3, time), the coupler's three photodetectors, in any unit.
        coupler: A calibration, which a record with little phase swing needs.

    Example:
        >>> phase = np.linspace(0, 20, 1000)
        >>> found = demodulate(2 + np.cos(phase + np.c_[0:3] * 2 * np.pi / 3))
        >>> round(abs(float(found[-1] - found[0])), 2)
        20.0
    """
    detectors = np.asarray(detectors, dtype=np.float64)
    if detectors.ndim != 2 or len(detectors) != 3:
        raise FpcgError(f"A 3x3 coupler's detectors must have shape (3, time), not {detectors.shape}.")
    present = np.isfinite(detectors).all(axis=0)
    coupler = coupler or fit_coupler(detectors[:, present])
    if coupler is None:
        raise FpcgError(
            "These channels do not trace enough of an ellipse to calibrate a 3x3 coupler. Check that they "
            "are its three detectors, and record more phase swing or give a saved calibration."
        )
    phase = np.full(len(present), np.nan)
    phase[present] = np.unwrap(np.angle(coupler.phasors(detectors[:, present])))
    return phase


class Demodulator:
    """The state of one sensor's stream. It answers in blocks of `BLOCK_S` (32 samples at least).

    `coupler` is the calibration in use, or None while the phase has not swung far enough to fit one.
    """

    def __init__(
        self,
        fs: float,
        coupler: Coupler | None = None,
        follow_drift: bool = True,
        names: tuple[str, ...] = ("1", "2", "3"),
    ) -> None:
        self.coupler = coupler
        self.notices = NoticeLog()
        self._fs, self._names, self._follow_drift = fs, names, follow_drift
        self._block = np.empty((3, max(_POINTS_PER_BLOCK, int(BLOCK_S * fs))))
        self._filled = self._blocks = 0
        self._points = np.empty((3, 0))
        self._previous: Coupler | None = None
        self._dead = np.zeros(3, dtype=bool)
        self._rails = np.tile([-np.inf, np.inf], (3, 1))
        self._best_amplitude = 0.0
        self._last_rad = self._last_wrapped_rad = 0.0
        self._after_gap = True

    def push(self, detectors: np.ndarray, final: bool = False) -> np.ndarray:
        """The unwrapped phase in radians that `detectors` (3, time) makes final; NaN where it is lost."""
        phases, done, size = [np.empty(0)], 0, self._block.shape[1]
        while done < detectors.shape[1] or (final and self._filled):
            count = min(detectors.shape[1] - done, size - self._filled)
            self._block[:, self._filled : self._filled + count] = detectors[:, done : done + count]
            done += count
            self._filled += count
            if self._filled == size or final:
                phases.append(self._demodulate_block(self._block[:, : self._filled]))
                self._filled = 0
                self._blocks += 1
        return np.concatenate(phases)

    def _demodulate_block(self, block: np.ndarray) -> np.ndarray:
        phase = np.full(block.shape[1], np.nan)
        present = (np.abs(block) < _LARGEST_SAMPLE).all(axis=0)
        if not present.any():
            return self._unwrap(phase)
        block = block if present.all() else block[:, present]
        amplitude = max((self.coupler or Coupler.ideal(block)).amplitudes)
        if self._find_dead(block, amplitude) > 1:
            return self._unwrap(phase)
        clipped = self._find_clipped(block, amplitude)
        self._calibrate(block[:, ~clipped.any(axis=0)] if clipped.any() else block)
        coupler = self.coupler or Coupler.ideal(block)
        phasors = self._phasors(coupler, block, clipped)
        if self._previous is not None and self._previous is not coupler:
            # A new calibration fades in over the block, so that the phase has no step.
            before = self._phasors(self._previous, block, clipped)
            phasors = before + np.linspace(0, 1, len(before)) * (phasors - before)
        self._previous = coupler
        if self._has_fringes(coupler, phasors):
            phase[present] = np.angle(phasors)
        return self._unwrap(phase)

    def _phasors(self, coupler: Coupler, block: np.ndarray, clipped: np.ndarray) -> np.ndarray:
        if self._dead.any():
            return coupler.phasors(block, without=int(self._dead.argmax()))
        phasors = coupler.phasors(block)
        for detector in np.flatnonzero(clipped.any(axis=1)):
            alone = clipped[detector] & (clipped.sum(axis=0) == 1)
            phasors[alone] = coupler.phasors(block[:, alone], without=int(detector))
        return phasors

    def _find_dead(self, block: np.ndarray, amplitude: float) -> int:
        """A live detector moves even at the top of a fringe, once the others move by a third of one."""
        moved = np.ptp(block, axis=1)
        dead = self._dead
        if block.shape[1] >= _POINTS_PER_BLOCK and not moved.any():
            self._warn("dead_detector", "None of the detectors {sensor} changes. Check the laser and cables.")
            return 3
        if moved.max() > 0.3 * amplitude:
            dead = moved < np.where(dead, 0.1, 0.015) * moved.max()
        if (dead != self._dead).any():
            self._dead, self._points = dead, self._points[:, :0]
        for detector in np.flatnonzero(dead):
            outcome = "the other two carry on" if dead.sum() == 1 else "the phase is lost"
            text = f"Detector {{detector}} does not follow the fringes; {outcome}. Check its fibre and cable."
            self._warn("dead_detector", text, int(detector))
        return int(dead.sum())

    def _find_clipped(self, block: np.ndarray, amplitude: float) -> np.ndarray:
        """(3, time). At a true extreme the phase is pinned; on a rail the other detectors keep moving."""
        margin = 0.002 * amplitude
        for side, sign in enumerate((-1, 1)):
            outward = sign * block
            extremes = outward.max(axis=1)
            at_extreme = outward >= extremes[:, None] - margin
            for detector in np.flatnonzero(~self._dead):
                if _sweeps(block[:, at_extreme[detector]], 0.4 * amplitude):
                    self._rails[detector, side] = sign * (extremes[detector] - margin)
                elif extremes[detector] > sign * self._rails[detector, side] + 5 * margin:
                    self._rails[detector, side] = sign * np.inf
        clipped = ((block <= self._rails[:, :1]) | (block >= self._rails[:, 1:])) & ~self._dead[:, None]
        for detector in np.flatnonzero(clipped.any(axis=1)):
            text = "Detector {detector} is clipping. Lower its gain or widen the input range."
            self._warn("clipping", text, int(detector))
        return clipped

    def _calibrate(self, block: np.ndarray) -> None:
        if self.coupler and not self._follow_drift:
            return
        newest = block[:, :: max(1, block.shape[1] // _POINTS_PER_BLOCK)] * ~self._dead[:, None]
        self._points = np.concatenate([self._points, newest], axis=1)[:, -_FIT_POINTS[0] :]
        if newest.shape[1] < _POINTS_PER_BLOCK // 4:
            return
        misfit = self.coupler.misfit(newest) if self.coupler else np.inf
        is_due = self._blocks < _PATIENCE_BLOCKS or self._blocks % _REFIT_EVERY_BLOCKS == 0
        # A long past gives the best fit. A short one is tried after a sudden change, and must win clearly.
        for attempt, count in enumerate(_FIT_POINTS):
            if misfit < _GOOD_MISFIT and (attempt or not is_due):
                break
            candidate = fit_coupler(self._points[:, -count:])
            if candidate and (its_misfit := candidate.misfit(newest)) < misfit * (0.5 if attempt else 1):
                self.coupler, misfit = candidate, its_misfit
        if self.coupler is None and self._blocks >= _PATIENCE_BLOCKS:
            self._warn(
                "low_phase_swing",
                "The phase at {sensor} swings too little to calibrate, so an ideal coupler is assumed. "
                "Give a saved calibration, or press on the sensor for a moment.",
            )

    def _has_fringes(self, coupler: Coupler, phasors: np.ndarray) -> bool:
        visibility = float(np.abs(phasors).mean())
        amplitude = visibility * max(coupler.amplitudes)
        if self.coupler:
            self._best_amplitude = max(self._best_amplitude, amplitude)
        if amplitude < max(_FADED * self._best_amplitude, _VANISHED * abs(sum(coupler.offsets)) / 3):
            self._warn("faded_fringes", "The fringes at {sensor} have faded. Adjust the polarisation.")
        return visibility > _VANISHED

    def _unwrap(self, wrapped: np.ndarray) -> np.ndarray:
        known = np.flatnonzero(~np.isnan(wrapped))
        if not len(known):
            self._after_gap = True
            return wrapped
        steps = np.diff(wrapped[known], prepend=self._last_wrapped_rad)
        steps -= 2 * np.pi * np.round(steps / (2 * np.pi))
        adjacent = np.diff(known, prepend=-1 - self._after_gap) == 1
        too_fast = np.flatnonzero(adjacent & (np.abs(steps) > _FASTEST_STEP_RAD))
        lost = slice(too_fast[0], too_fast[-1] + 1) if len(too_fast) else slice(0)
        steps[lost] = 0.0  # whole turns may have slipped, and a jump would ring like a beat
        unwrapped = self._last_rad + np.cumsum(steps)
        self._last_rad, self._last_wrapped_rad = unwrapped[-1], wrapped[known[-1]]
        self._after_gap = bool(np.isnan(wrapped[-1]))
        unwrapped[lost] = np.nan
        wrapped[known] = unwrapped
        if len(too_fast):
            text = "The phase at {sensor} steps too far between samples to unwrap. Sample faster."
            self._warn("phase_too_fast", text)
        return wrapped

    def _warn(self, code: str, text: str, detector: int | None = None) -> None:
        name = None if detector is None else self._names[detector]
        message = text.format(sensor=", ".join(self._names), detector=name)
        self.notices.add(code, message, self._blocks * self._block.shape[1] / self._fs)


def _sweeps(points: np.ndarray, distance: float) -> bool:
    """Whether a detector passes along `distance`. Two ends alone may be a fringe's two flanks."""
    if points.shape[1] < 3:
        return False
    low, high = points.min(axis=1), points.max(axis=1)
    row = (high - low).argmax()
    span = high[row] - low[row]
    return bool(span > distance and np.abs(points[row] - low[row] - span / 2).min() < span / 4)
