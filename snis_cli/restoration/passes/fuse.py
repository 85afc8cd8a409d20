"""Blend the estimates of several patch sizes."""

import numpy as np

from snis_cli.patches import local_mean
from snis_cli.restoration.assemble import Estimate

# Variances are noisy, so they are averaged over so many pixels a side. Their ratio is taken to this power,
# since the estimates share their noise and mixing in the worse one gains little.
NEIGHBOURHOOD, SHARPNESS = 15, 4
# Overlapping patches share their noise, so their mean keeps all of their variance, not 1 / count of it.
# Well-matched examples err partly by picking different ones, which does average out: this share stays.
MATCHED_VARIANCE_SHARE = 0.6


def fuse(first: Estimate, second: Estimate) -> Estimate:
    """Lean, around each pixel, on the estimate with the smaller variance.

    Small patches are unsure where noise hides their shape; large ones disagree with
    their neighbours where no example matches. One variance holds both.
    """
    one, other = first.variance, second.variance
    both = np.isfinite(one) & np.isfinite(other)
    local = [local_mean(np.where(both, variance, 0), NEIGHBOURHOOD) + 1e-12 for variance in (one, other)]
    share = np.where(both, 1 / (1 + (local[0] / local[1]).clip(1e-3, 1e3) ** SHARPNESS), one < other)
    variance = share * np.where(share > 0, one, 0) + (1 - share) * np.where(share < 1, other, 0)
    return Estimate(second.mean + share * (first.mean - second.mean), variance)
