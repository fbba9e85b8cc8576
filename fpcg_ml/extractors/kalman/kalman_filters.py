"""The Kalman canceller's two filters in a stream. `fpcg_ml.models.kalman._filters` is the definition.

`sliding` (HELD, channels, ...) and `wanted` (HELD, rows, FRAMES, 2 * BINS) are the rings of spectra, `index`
is the abdominal row, and `slot` holds the newest block. Frames that touch a gap count for nothing.
"""

import numpy as np

from fpcg_ml.extractors.kalman import kalman_constants as fixed
from fpcg_ml.extractors.kalman.kalman_state import HELD, Row, Rules, cell_power, clamp, compress
from fpcg_ml.extractors.kalman.kalman_watch import RESTART, SKIP, judge
from fpcg_ml.extractors.kalman.spectra import (
    BINS,
    FRAME,
    FRAME_POSITIONS,
    FRAMES,
    HIGHPASS_HALF,
    HOP,
    REACH,
    TAPS,
    predict,
    regressor_start,
)
from fpcg_ml.kernels.jit import jit
from fpcg_ml.kernels.simd import LANES, eight_of, fma, fma_eight, load, splat, store, store_eight, total


@jit
def observe(
    row: Row, sliding: np.ndarray, wanted: np.ndarray, index: int, slot: int, valid: np.ndarray
) -> bool:
    """Measure the newest block against the last weights. `valid` is (SPAN,). False if it is not usable."""
    usable, noise, spectra, frames = row.usable, row.prior_noise, wanted[slot, index], 0.0
    for frame in range(FRAMES):
        whole = True
        for n in range(HIGHPASS_HALF + frame * HOP, HIGHPASS_HALF + frame * HOP + REACH + FRAME):
            whole &= valid[n] != 0
        usable[frame] = whole
        frames += whole
    if not frames:
        return False
    heard = np.zeros(BINS)
    for frame in range(FRAMES):
        for band in range(BINS):
            heard[band] += usable[frame] * cell_power(spectra, frame, band) / frames
    log_powers = _log_powers(usable, sliding[slot], heard.mean())
    verdict = judge(row.watch, log_powers)
    if verdict == SKIP:
        usable[:] = 0.0
        return False
    if verdict == RESTART:
        row.information[:], row.moment[:], row.memory[:], row.blocks[0] = 0.0, 0.0, 0.0, 0.0
    row.blocks[0] += 1
    level = _track_levels(row, log_powers)
    for band in range(BINS):
        noise[band] = (
            np.exp(row.log_noise[band]) if row.blocks[0] > 1 else heard[band]
        ) + fixed.NOISE_FLOOR * level

    left, predicted, cells = np.empty((2, FRAMES, BINS)), np.empty((FRAMES, 2 * BINS)), row.cells[0]
    fast_explained = 0.0
    for which in range(2):
        predict(sliding[slot], row.weights[(slot - 1) % HELD, which], predicted)
        shortfall, energy, error = 0.0, fixed.GAIN_PRECISION, 0.0
        for frame in range(FRAMES):
            for part in range(2 * BINS):
                weighted = usable[frame] * predicted[frame, part] / noise[part % BINS]
                shortfall += weighted * (spectra[frame, part] - predicted[frame, part])
                energy += weighted * predicted[frame, part]
        gain = clamp(shortfall / energy, fixed.MAX_GAIN_STEP)
        for frame in range(FRAMES):
            for band in range(BINS):
                whiten, y, z = (
                    usable[frame] / noise[band],
                    predicted[frame, band],
                    predicted[frame, BINS + band],
                )
                real, imaginary = (
                    spectra[frame, band] - (1 + gain) * y,
                    spectra[frame, BINS + band] - (1 + gain) * z,
                )
                power, explained = (real**2 + imaginary**2) * whiten, (y**2 + z**2) * whiten
                left[which, frame, band] = power
                error += power
                fast_explained += which * explained / (frames * BINS)
                cells[which, frame, band], cells[2 + which, frame, band] = (
                    compress(power),
                    compress(explained),
                )
                if which == 0:
                    cells[4, frame, band] = compress(cell_power(spectra, frame, band) * whiten)
                    cells[5, frame, band] = 4 * (real * y + imaginary * z) * whiten / (power + explained + 1)
        row.log_errors[which] = np.log(error / (frames * BINS) + fixed.ERROR_FLOOR)
        row.summary[0, 4 + which, 0, 0] = 8 * gain

    lead = row.log_errors[0] - row.log_errors[1]
    slow, fast, loudness = (
        _sigmoid(-fixed.CHOICE_SHARPNESS * lead),
        _sigmoid(fixed.CHOICE_SHARPNESS * lead),
        0.0,
    )
    for band in range(BINS):
        mean, colour = 0.0, compress(1e3 * noise[band] / level) - 1
        for frame in range(FRAMES):
            row.residual[frame, band] = slow * left[0, frame, band] + fast * left[1, frame, band]
            mean += row.residual[frame, band] / frames
            cells[6, frame, band] = colour
        now = np.log(min(mean * noise[band], 4 * heard[band]) + fixed.NOISE_FLOOR * level)
        row.log_noise[band] += (now - row.log_noise[band]) * max(1 / row.blocks[0], fixed.NOISE_RATE)
        loudness += heard[band] / noise[band] / BINS
    row.idle[0] = row.idle[0] + 1 if fast_explained < fixed.IDLE_SHARE * loudness else 0
    if row.idle[0] and not row.idle[0] % fixed.IDLE_BLOCKS:
        row.information[1], row.moment[1] = 0.0, 0.0
    row.summary[0, 0, 0, 0] = compress(np.exp(row.log_errors[1]))
    row.summary[0, 1, 0, 0] = compress(loudness)
    row.summary[0, 2, 0, 0] = compress(1e-6 * _known(row.information[0], row.levels))
    row.summary[0, 3, 0, 0] = 2 * clamp(lead, 3.0)
    return True


@jit
def _log_powers(usable: np.ndarray, sliding: np.ndarray, primary_power: float) -> np.ndarray:
    """(1 + channels,): of the primary and of each reference, over the usable frames."""
    log_powers, cells = np.empty(1 + len(sliding)), usable.sum() * BINS
    for signal in range(len(log_powers)):
        power = 0.0 if signal else primary_power
        for frame in range(FRAMES if signal else 0):
            for part in range(2 * BINS):
                middle = sliding[signal - 1, part, frame * FRAME_POSITIONS + TAPS // 2]
                power += usable[frame] * middle**2 / cells
        log_powers[signal] = np.log(power + fixed.TINY)
    return log_powers


@jit
def _track_levels(row: Row, log_powers: np.ndarray) -> float:
    """Returns the primary's level as a power."""
    rate = fixed.IDLE_LEVEL_RATE if row.idle[0] >= fixed.IDLE_BLOCKS else fixed.LEVEL_RATE
    for signal in range(len(row.levels)):
        now, level = log_powers[signal], row.levels[signal]
        level += max(now - level, -fixed.LEVEL_REACH) * max(1 / row.blocks[0], rate)
        row.levels[signal] = max(level, now - fixed.LEVEL_REACH) if row.blocks[0] > 1 else now
    return np.exp(row.levels[0])


@jit
def _sigmoid(logit: float) -> float:
    return 1 / (1 + np.exp(-logit))


@jit
def _known(information: np.ndarray, levels: np.ndarray) -> float:
    """The trace of R, for channels of equal power."""
    trace = 0.0
    for channel in range(len(levels) - 1):
        unit = np.exp(levels[0] - levels[1 + channel])
        for i in range(channel * TAPS, (channel + 1) * TAPS):
            trace += information[i, i] * unit
    return trace


@jit
def update(row: Row, rules: Rules, sliding: np.ndarray, wanted: np.ndarray, index: int, slot: int) -> None:
    """Learn from the block that `observe` measured, and fill its slot of the row's rings."""
    before, weights, size = row.weights[(slot - 1) % HELD], row.weights[slot], row.moment.shape[1]
    for band in range(BINS):
        row.noise[slot, band] = np.exp(row.log_noise[band])
    _weigh_cells(row, rules, row.precision[slot])
    if not row.usable.sum():
        for i in range(size):
            weights[0, i], weights[1, i] = before[0, i], before[1, i]
        return
    controls = np.empty(fixed.CONTROLS)
    for i in range(fixed.CONTROLS):
        controls[i] = rules.log_controls[i] + clamp(np.float64(row.steps[0, i, 0, 0]), fixed.MAX_LOG_STEP)
    fast = _sigmoid(controls[0] - rules.surge_power * max(row.log_errors[1], 0.0))
    stay = _sigmoid(controls[1] - rules.restart_power * max(row.log_errors[0] - row.log_errors[1], 0.0))
    slow, floor, share = _sigmoid(controls[2]), np.exp(controls[4]), np.exp(controls[5])

    information, moment = row.information, row.moment
    slow_cap = _loosen_gain(information[0], moment[0], before[0], row.levels, np.exp(controls[3]))
    fast *= _loosen_gain(information[1], moment[1], before[1], row.levels, np.exp(controls[3]))
    gram, pull = _normal_equations(sliding[slot], wanted[slot, index], row.precision[slot])
    for old, new in ((information.reshape(2, -1), gram.reshape(-1)), (moment, pull)):
        for i in range(len(new)):
            old[0, i] = slow * (stay * slow_cap * old[0, i] + (1 - stay) * fast * old[1, i]) + new[i]
            old[1, i] = fast * old[1, i] + new[i]

    stiffness = np.empty(size)
    for which in range(2):
        floor += fixed.IDLE_PRIOR if which and row.idle[0] >= fixed.IDLE_BLOCKS else 0.0
        for channel in range(size // TAPS):
            unit = np.exp(row.levels[0] - row.levels[1 + channel])
            for tap in range(TAPS):
                nearby = splat(0.0)
                for i in range(0, TAPS, LANES):
                    w = load(before, which * size + channel * TAPS + i)
                    nearby = fma(load(rules.over_taps, tap * TAPS + i), w * w, nearby)
                prior = min(floor + share * total(nearby) / unit, fixed.MAX_PRIOR)
                stiffness[channel * TAPS + tap] = 1 / (unit * prior)
        _solve(information[which], stiffness, moment[which], weights[which])


@jit
def _weigh_cells(row: Row, rules: Rules, precision: np.ndarray) -> None:
    smoothed = np.empty(BINS)
    for frame in range(FRAMES):
        smoothed[:] = 0.0
        for other in range(FRAMES):
            for band in range(BINS):
                smoothed[band] += rules.over_frames[frame, other] * row.residual[other, band]
        for band in range(BINS):
            variance = rules.noise_share
            for other in range(BINS):
                variance += rules.over_bins[band, other] * smoothed[other]
            variance *= np.exp(clamp(np.float64(row.log_factor[0, 0, frame, band]), fixed.MAX_LOG_STEP))
            precision[frame, band] = 2 * row.usable[frame] / (variance * row.prior_noise[band])


@jit
def _loosen_gain(
    information: np.ndarray, moment: np.ndarray, w: np.ndarray, levels: np.ndarray, variance: float
) -> float:
    """Add process noise along `w`. Returns the factor that caps the information."""
    size, known = len(w), _known(information, levels)
    along, certainty = np.empty(size), 0.0
    for i in range(size):
        partial = splat(0.0)
        for j in range(0, size, LANES):
            partial = fma(load(information, i * size + j), load(w, j), partial)
        along[i] = total(partial)
        certainty += along[i] * w[i]
    for i in range(size if certainty > 0 else 0):
        lost = along[i] * variance / (1 + variance * certainty)
        moment[i] -= lost * certainty
        for j in range(0, size, LANES):
            store(
                information, i * size + j, fma(splat(-lost), load(along, j), load(information, i * size + j))
            )
    return fixed.MAX_INFORMATION / max(known, fixed.MAX_INFORMATION)


@jit
def _normal_equations(
    sliding: np.ndarray, spectra: np.ndarray, precision: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Z' rho Z and Z' rho d, in tiles of eight by eight. Those above the diagonal mirror the others."""
    size, flat = len(sliding) * TAPS, sliding.reshape(-1)
    gram, pull = np.empty((size, size)), np.empty(size)
    for j in range(0, size, LANES):
        columns = regressor_start(j // TAPS, 0, 0) + j % TAPS
        for i in range(j, size, LANES):
            rows = regressor_start(i // TAPS, 0, 0) + i % TAPS
            sums, pulled = eight_of(splat(0.0)), splat(0.0)
            for part in range(2 * BINS):
                for frame in range(FRAMES):
                    at = regressor_start(0, frame, part)
                    z = splat(precision[frame, part % BINS]) * load(flat, columns + at)
                    sums = fma_eight(z, flat, rows + at, 1, sums)
                    pulled = fma(z, splat(spectra[frame, part]), pulled)
            store_eight(gram, i * size + j, size, sums)
            store(pull, j, pulled)
        for i in range(j, j + LANES):
            for later in range(i + 1, size):
                gram[i, later] = gram[later, i]
    return gram, pull


@jit
def _solve(information: np.ndarray, stiffness: np.ndarray, moment: np.ndarray, weights: np.ndarray) -> None:
    """weights = (information + diag(stiffness))^-1 moment, as L D L'."""
    size = len(moment)
    upper = information.copy()
    for k in range(size):
        weights[k] = moment[k]
    for k in range(size):
        # No pivot of the data's part is negative, but for rounding.
        upper[k, k] = pivot = max(upper[k, k], 0.0) + stiffness[k]
        for i in range(k + 1, size):
            factor = -upper[k, i] / pivot
            weights[i] += factor * weights[k]
            for j in range(i // LANES * LANES, size, LANES):
                store(
                    upper,
                    i * size + j,
                    fma(splat(factor), load(upper, k * size + j), load(upper, i * size + j)),
                )
    for k in range(size - 1, -1, -1):
        rest = weights[k]
        for j in range(k + 1, size):
            rest -= upper[k, j] * weights[j]
        weights[k] = rest / upper[k, k]
