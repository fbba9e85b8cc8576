"""Which way each metric improves, and how it is headed in a table."""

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
_LOWER = ("rmse", "fhr_mae", "t_qrs_error", "breathing_error", COST)
_HIGHER = ("snr_out", "snr_improvement", "sdr", "sensitivity", "ppv", "f1", "coverage", "spearman")


def is_lower_better(metric: str) -> bool:
    """Raises FpcgError for a metric that cannot rank methods."""
    if metric not in _LOWER + _HIGHER:
        raise FpcgError(
            f"Methods cannot be ranked by {metric!r}. Choose from: {', '.join(_HIGHER + _LOWER)}."
        )
    return metric in _LOWER
