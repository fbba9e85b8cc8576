"""Seeded recordings with known truth: rhythms, heart sounds, body paths, noise and sensors."""

from fpcg_ml.simulate.ecg import simulate_ecg
from fpcg_ml.simulate.pcg import simulate_pcg

__all__ = ["simulate_ecg", "simulate_pcg"]
