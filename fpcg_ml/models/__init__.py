"""Trainable torch modules, called as `error, state = layer(primary, reference, state=None)`."""

from fpcg_ml.models.anfis import ANFIS
from fpcg_ml.models.kalman import KalmanLayer
from fpcg_ml.models.lms import LMS, NLMS
from fpcg_ml.models.rls import RLS

__all__ = ["ANFIS", "LMS", "NLMS", "RLS", "KalmanLayer"]
