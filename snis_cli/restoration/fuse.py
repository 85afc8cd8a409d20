"""Blend the estimates of several patch sizes."""

import numpy as np

from snis_cli.patches import local_mean
from snis_cli.restoration.assemble import Estimate

NEIGHBOURHOOD = 15
SHARPNESS = 4
STRIP = 256


def fuse(first: Estimate, second: Estimate) -> Estimate:
    """Lean, around each pixel, on the estimate with the smaller variance. Writes into `second`.

    Small patches are unsure where noise hides their shape; large ones disagree with
    their neighbours where no example is close. One variance holds both doubts.
    """
    lean = np.empty_like(first.mean)
    for start in range(0, len(lean), STRIP):
        low = max(start - NEIGHBOURHOOD, 0)
        around = slice(low, start + STRIP + NEIGHBOURHOOD)
        one, other = first.variance[around], second.variance[around]
        both = np.isfinite(one) & np.isfinite(other)
        doubts = [local_mean(np.where(both, variance, 0), NEIGHBOURHOOD) + 1e-12 for variance in (one, other)]
        share = 1 / (1 + (doubts[0] / doubts[1]).clip(1e-3, 1e3) ** SHARPNESS)
        lean[start : start + STRIP] = np.where(both, share, one < other)[start - low :][:STRIP]
    for start in range(0, len(lean), STRIP):
        rows = slice(start, start + STRIP)
        share = lean[rows]
        second.mean[rows] += share * (first.mean[rows] - second.mean[rows])
        one, other = (
            np.where(share > 0, first.variance[rows], 0),
            np.where(share < 1, second.variance[rows], 0),
        )
        second.variance[rows] = share * one + (1 - share) * other
    return second
