"""Trainable torch modules: the differentiable cancellers, and the reference networks."""

from fpcg_ml.models.anfis import ANFIS
from fpcg_ml.models.kalman import KalmanLayer
from fpcg_ml.models.lms import LMS, NLMS
from fpcg_ml.models.rls import RLS
from fpcg_ml.models.tcn import TCN
from fpcg_ml.models.unet import UNet

__all__ = ["ANFIS", "LMS", "NLMS", "RLS", "TCN", "KalmanLayer", "UNet"]
