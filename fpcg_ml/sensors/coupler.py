"""The model of a 3x3 coupler, and its fit to data without a known phase."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from fpcg_ml.errors import FpcgError

NOMINAL_ANGLES_DEG = (0.0, 120.0, 240.0)
_MAX_ANGLE_ERROR_DEG = 40.0
_DEAD_AMPLITUDE = 0.02
_MIN_POINTS = 16
_MIN_SWING_RAD = 1.5
_WIDEST_GAP_RAD = 0.6
_MAX_MISFIT = 0.15


@dataclass(frozen=True)
class Coupler:
    """Detector n reads `offsets[n] + amplitudes[n] * cos(phase + angles_deg[n])`."""

    offsets: tuple[float, ...]
    amplitudes: tuple[float, ...]
    angles_deg: tuple[float, ...] = NOMINAL_ANGLES_DEG

    def __post_init__(self) -> None:
        rows = (self.offsets, self.amplitudes, self.angles_deg)
        if any(len(row) != 3 for row in rows) or not np.isfinite(rows).all():
            raise FpcgError("A coupler needs three finite offsets, amplitudes and angles.")
        if min(self.amplitudes) < 0 or np.linalg.matrix_rank(self._response) < 2:
            raise FpcgError(
                "A coupler needs positive amplitudes and angles that differ, such as 0, 120, 240."
            )

    @classmethod
    def ideal(cls, detectors: np.ndarray) -> Self:
        """A perfect coupler of the size of `detectors` (3, time): the guess until a fit is possible."""
        amplitude = max(float(np.sqrt(2 * detectors.var(axis=0).mean())), 1e-100)
        return cls((float(detectors.mean()),) * 3, (amplitude,) * 3)

    @cached_property
    def _response(self) -> np.ndarray:
        """(3, 2): how each detector answers to the cosine and the sine of the phase."""
        angles = np.radians(self.angles_deg)
        return np.stack([np.cos(angles), -np.sin(angles)], axis=1) * np.array(self.amplitudes)[:, None]

    @cached_property
    def _readout(self) -> np.ndarray:
        # With a third unknown for the light's intensity, a flickering laser does not move the phase.
        # That needs offsets that come from the light, which an AC-coupled recording lacks.
        with_intensity = np.column_stack([self._response, self.offsets])
        if min(self.amplitudes) > 0 and np.linalg.cond(with_intensity) < 30:
            return np.linalg.inv(with_intensity)[:2]
        return np.linalg.pinv(self._response)

    def phasors(self, detectors: np.ndarray, without: int | None = None) -> np.ndarray:
        """(time,): `exp(1j * phase)` times the fringe visibility, optionally from two detectors alone."""
        readout = self._readout
        if without is not None:
            readout = np.linalg.pinv(self._response * (np.arange(3) != without)[:, None])
        cosine, sine = readout @ (detectors - np.array(self.offsets)[:, None])
        return cosine + 1j * sine

    def misfit(self, detectors: np.ndarray) -> float:
        """The RMS distance of `detectors` (3, time) from this coupler's ellipse, in fringe amplitudes."""
        phase = np.angle(self.phasors(detectors))
        expected = np.array(self.offsets)[:, None] + self._response @ np.array([np.cos(phase), np.sin(phase)])
        return float(np.sqrt(np.square(detectors - expected).sum(axis=0).mean()) / max(self.amplitudes))


def fit_coupler(detectors: np.ndarray) -> Coupler | None:
    """The coupler whose ellipse passes through finite `detectors` (3, time); None if they do not fix one.

    The three readings lie on an ellipse in a plane. The affine map from that ellipse to a circle gives the
    phase up to sign and offset (Heydemann 1981), and a regression on that phase gives the coupler.
    """
    spread = detectors.std(axis=1) if detectors.shape[1] >= _MIN_POINTS else np.zeros(3)
    live = np.flatnonzero(spread > _DEAD_AMPLITUDE * spread.max())
    phase = _phase_on_ellipse(detectors[live]) if len(live) >= 2 else None
    if phase is None:
        return None
    design = np.array([np.cos(phase), np.sin(phase), np.ones(len(phase))])
    cosine, sine, offsets = np.linalg.lstsq(design.T, detectors.T, rcond=None)[0]
    gains = np.where(np.isin(range(3), live), cosine - 1j * sine, 0)
    nominal = np.exp(1j * np.radians(NOMINAL_ANGLES_DEG))
    # Of the two signs of the phase, take the one that puts the detectors in rising order.
    errors = max(gains / nominal, gains.conj() / nominal, key=lambda error: abs(error.sum()))
    errors_deg = np.where(gains != 0, np.angle(errors / errors[live[0]], deg=True), 0)
    if np.ptp(errors_deg) > _MAX_ANGLE_ERROR_DEG:
        return None
    rows = (offsets, np.abs(gains), errors_deg + NOMINAL_ANGLES_DEG)
    coupler = Coupler(*(tuple(row.tolist()) for row in rows))
    # The error of a fit grows about as the fourth power of how short its arc is.
    swing_rad = _swing_rad(phase)
    allowed = _MAX_MISFIT * (swing_rad / (2 * np.pi)) ** 4
    return coupler if swing_rad >= _MIN_SWING_RAD and coupler.misfit(detectors) <= allowed else None


def _swing_rad(phase: np.ndarray) -> float:
    """The arc that the points cover. Separate clusters lie on many ellipses, so wide gaps do not count."""
    ordered = np.sort(phase)
    gaps = np.diff(ordered, append=ordered[0] + 2 * np.pi)
    return float(gaps[gaps < _WIDEST_GAP_RAD].sum())


def _phase_on_ellipse(points: np.ndarray) -> np.ndarray | None:
    centred = points - points.mean(axis=1, keepdims=True)
    variances, axes = np.linalg.eigh(centred @ centred.T / centred.shape[1])
    if variances[-2] <= 1e-10 * variances[-1]:
        return None
    plane = (axes[:, -2:] / np.sqrt(variances[-2:])).T @ centred
    x, y = plane
    # The mean lies inside the ellipse, so the conic's constant term is not zero and can be set to 1.
    terms = np.array([x * x, 2 * x * y, y * y, 2 * x, 2 * y])
    xx, xy, yy, *linear = np.linalg.lstsq(terms @ terms.T, terms.sum(axis=1), rcond=None)[0]
    if xx <= 0 or xx * yy <= xy * xy * (1 + 1e-9):
        return None
    shape = np.array([[xx, xy], [xy, yy]])
    circle = np.linalg.cholesky(shape).T @ (plane + np.linalg.solve(shape, linear)[:, None])
    return np.arctan2(circle[1], circle[0])
