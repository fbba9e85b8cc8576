"""The Kalman canceller and its learned steering."""

from fpcg_ml.models.kalman.layer import KalmanLayer

__all__ = ["KalmanLayer"]
