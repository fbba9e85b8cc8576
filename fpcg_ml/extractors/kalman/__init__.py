"""The Kalman cancellers: their stages and their kernels."""

from fpcg_ml.extractors.kalman.stage import KalmanCanceller, LearnedCanceller

__all__ = ["KalmanCanceller", "LearnedCanceller"]
