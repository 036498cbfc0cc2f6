"""How quickly a pilot run on the surrogate mixes."""

import math

import numpy as np

_CLIP = 2.5  # In sds, so that one excursion does not decide an autocorrelation.
_LAG_GROWTH = 1.4  # A rough lag is enough.
_MIXED = 0.25  # An autocorrelation that a short pilot can still tell from zero.


def mixing_lag(path: np.ndarray, longest: int) -> int:
    """Roughly the lag at which the autocorrelations of a whitened path have fallen to a quarter."""
    z = np.clip(path, -_CLIP, _CLIP)
    series = np.hstack([z, np.abs(z)])
    series = (series - series.mean(0)) / (series.std(0) + 1e-12)
    lag = 2
    while lag < longest and (series[lag:] * series[:-lag]).mean(0).max() > _MIXED:
        lag = math.ceil(_LAG_GROWTH * lag)
    return lag
