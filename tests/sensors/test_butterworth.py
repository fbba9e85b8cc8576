import numpy as np
import pytest
from scipy.signal import butter, sosfilt

from fpcg_ml.sensors.conditioning import butterworth


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("band_hz", [(0.75, 400.0), (0.05, 0.9), (25.0, 120.0), (0.0, 8.0)])
def test_the_design_equals_scipys(band_hz, order):
    edges, kind = (band_hz, "bandpass") if band_hz[0] else (band_hz[1], "lowpass")
    noise = np.random.default_rng(0).standard_normal(5000)
    expected = sosfilt(butter(order, edges, kind, fs=1000, output="sos"), noise)
    np.testing.assert_allclose(sosfilt(butterworth(*band_hz, order), noise), expected, atol=1e-8)
