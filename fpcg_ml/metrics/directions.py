"""Which way each metric improves, and how it is headed in a table."""

import re

from fpcg_ml.errors import FpcgError

COST = "cpu_ms_per_s"
HEADINGS = {
    "snr_in": "SNR in (dB)",
    "snr_out": "SNR out (dB)",
    "snr_improvement": "SNR gain (dB)",
    "sdr": "SDR (dB)",
    "rmse": "RMSE",
    "sensitivity": "S+ (%)",
    "ppv": "PPV (%)",
    "f1": "F1 (%)",
    "false_rate": "False rate (%)",
    "fhr_mae": "fHR error (bpm)",
    "fhr_mae_always_140": "Error of 140 (bpm)",
    "coverage": "Coverage (%)",
    "ba_bias": "Bias (bpm)",
    "ba_loa_low": "Low limit (bpm)",
    "ba_loa_high": "High limit (bpm)",
    "ba_within": "Within limits (%)",
    "spearman": "Spearman",
    "t_qrs_error": "T/QRS error",
    "breathing_error": "Breathing error (/min)",
    COST: "CPU (ms/s)",
}
_LOWER = ("rmse", "false_rate", "fhr_mae", "t_qrs_error", "breathing_error", COST)
_HIGHER = ("snr_out", "snr_improvement", "sdr", "sensitivity", "ppv", "f1", "coverage", "spearman")
_BUILT_IN = frozenset({*HEADINGS, "loss", "record", "subject", "duration_s", "warnings"})
_lower_is_better = dict.fromkeys(_HIGHER, False) | dict.fromkeys(_LOWER, True)


def register_metric(name: str, lower_is_better: bool) -> None:
    """Let a user's metric head a column and rank methods."""
    if name in _BUILT_IN or not re.fullmatch(r"[A-Za-z][\w-]{0,60}", name, re.ASCII):
        raise FpcgError(
            f"A metric of your own cannot be named {name!r}. Give it another, of letters and digits."
        )
    HEADINGS[name], _lower_is_better[name] = name, lower_is_better


def is_lower_better(metric: str) -> bool:
    """Raises FpcgError for a metric that cannot rank methods."""
    if metric not in _lower_is_better:
        raise FpcgError(
            f"Methods cannot be ranked by {metric!r}. Choose from: {', '.join(_lower_is_better)}."
        )
    return _lower_is_better[metric]
