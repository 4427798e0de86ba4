"""An error that leaves out the worst rows."""

from __future__ import annotations

import math

import numpy as np

from dpdncv_cli.core.arrays import Floats

# The error leaves out the share of rows thought to be outliers and this much more, within these limits.
TRIM_MARGIN, LEAST_TRIM, MOST_TRIM = 0.05, 0.1, 0.5


def trim_for(outlier_share: float) -> float:
    return min(max(outlier_share + TRIM_MARGIN, LEAST_TRIM), MOST_TRIM)


def trimmed_error(r: Floats, trim: float) -> Floats:
    """The root mean square of the residuals along the last axis, without the largest `trim` of them."""
    count = math.ceil((1 - trim) * r.shape[-1] - 1e-9)
    kept = np.partition(np.abs(r), count - 1, axis=-1)[..., :count]
    largest = np.maximum(kept[..., -1], 1e-300)
    return np.sqrt(((kept / largest[..., None]) ** 2).mean(axis=-1)) * largest
