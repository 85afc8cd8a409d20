"""Monte Carlo non-local means (Chan, Zickler and Lu, 2014), the paper's rival for central pixels.

Each example is taken with a probability `p_j` of its own, and then weighs `l(x_j) / p_j`. The
probabilities follow an upper bound on the likelihood that needs only the two patches' means.
This fits that paper's abstract. The formulas are unchecked against its text.
"""

import numpy as np

from snis_cli.index.model import PatchSet
from snis_cli.patches import groups

# Examples are binned by their mean, so that a patch needs one probability for each bin.
BINS = 256


def likelihood_bounds(noisy: np.ndarray, means: np.ndarray, sigma: float) -> np.ndarray:
    """`exp(-n (mean y - mean x)^2 / 2 sigma^2)`, (P, bins), scaled to a largest value of 1."""
    exponents = -noisy.shape[1] * (noisy.mean(axis=1, dtype=float)[:, None] - means) ** 2 / (2 * sigma**2)
    return np.exp(np.maximum(exponents - exponents.max(axis=1, keepdims=True), -200))


def sampling_pattern(bounds: np.ndarray, sizes: np.ndarray, budget: int) -> np.ndarray:
    """`p = min(1, tau * bound)`, with `tau` found by bisection so that `budget` examples are expected."""
    low, high = np.full((len(bounds), 1), -30.0), np.full((len(bounds), 1), 200.0)
    for _ in range(40):
        log_tau = (low + high) / 2
        pattern = np.minimum(bounds * np.exp(log_tau), 1)
        over = (pattern @ sizes)[:, None] > budget
        low, high = np.where(over, low, log_tau), np.where(over, log_tau, high)
    return pattern


def central_pixels(
    patch_set: PatchSet, noisy: np.ndarray, sigma: float, budgets: list[int]
) -> list[np.ndarray]:
    """For each budget, the estimates for the `noisy` patches (P, D); values run from 0 to 1."""
    blocks = np.array_split(patch_set.corners, len(patch_set.corners) // 50_000 + 1)
    brightness = np.concatenate([patch_set.patches(block).mean(axis=1) for block in blocks])
    bins = [members for _, members in groups(np.rint(brightness.clip(0, 1) * (BINS - 1)).astype(int))]
    bounds = likelihood_bounds(noisy, np.array([brightness[members].mean() for members in bins]), sigma)
    sizes = np.array([len(members) for members in bins])
    return [_estimate(patch_set, noisy, sigma, bins, sampling_pattern(bounds, sizes, n)) for n in budgets]


def _estimate(
    patch_set: PatchSet, noisy: np.ndarray, sigma: float, bins: list[np.ndarray], pattern: np.ndarray
) -> np.ndarray:
    rng = np.random.default_rng(0)
    centre = patch_set.size // 2 * (patch_set.size + 1)
    estimates, log_totals = noisy[:, centre].astype(float), np.full(len(noisy), -np.inf)
    for members, chances in zip(bins, pattern.T, strict=True):
        tickets = rng.random(len(members))
        rows, wanted = np.flatnonzero(chances > tickets.min()), tickets < chances.max()
        if not len(rows):
            continue
        examples = patch_set.patches(patch_set.corners[members[wanted]])
        scores = (noisy[rows] @ examples.T - 0.5 * (examples**2).sum(axis=1)) / sigma**2
        scores += np.log(patch_set.weights[members[wanted]])
        scores[tickets[wanted] >= chances[rows, None]] = -np.inf
        highest = scores.max(axis=1)
        weights = np.exp(scores - highest[:, None])
        totals = weights.sum(axis=1)
        log_total = highest + np.log(totals / chances[rows])
        log_totals[rows] = np.logaddexp(log_totals[rows], log_total)
        share = np.exp(log_total - log_totals[rows])
        estimates[rows] += share * (weights @ examples[:, centre] / totals - estimates[rows])
    return estimates
