"""Small examples, and their posterior by float64 brute force from scipy's densities."""

from functools import cache

import numpy as np
from scipy import special, stats

from snis_cli import IndexSettings, Noise, build_index
from snis_cli.engine.posterior import Observed

SIZE = 3
NOISES = {
    "gaussian": Noise(sigma=0.12),
    "poisson": Noise("poisson", gain=1 / 25),
    "none": Noise("none"),
}
CASES = [("gaussian", False), ("gaussian", True), ("poisson", False), ("poisson", True), ("none", True)]


def picture(seed, side=32):
    """Blocks of four greys under a faint grain, beside a flat third: many patches are copies."""
    rng = np.random.default_rng(seed)
    blocks = rng.choice([40, 100, 160, 220], (side // 4, side // 4), p=[0.6, 0.2, 0.1, 0.1])
    image = np.kron(blocks, np.ones((4, 4))) + rng.integers(-12, 13, (side, side))
    image[:, : side // 3] = 70
    return image.astype(np.uint8)


def patches_of(image):
    return np.lib.stride_tricks.sliding_window_view(image / 255, (SIZE, SIZE)).reshape(-1, SIZE * SIZE)


PICTURES = [picture(seed) for seed in range(4)]
# Every patch with all its copies: the oracle knows nothing of the index's weights.
EXAMPLES = np.concatenate([patches_of(image) for image in PICTURES])


@cache
def index():
    return build_index(PICTURES, IndexSettings(patch_sizes=(SIZE,), clusters=7), jobs=1)


def observe(kind, masked, count=40):
    rng = np.random.default_rng(1)
    clean = rng.permutation(patches_of(picture(9)))[:count]
    noisy = NOISES[kind].simulate(clean, rng).astype(np.float32)
    if not masked:
        return Observed(noisy)
    known = rng.random(clean.shape) < 0.6
    known[0] = False
    return Observed(np.where(known, noisy, np.float32(5)), known)


def log_likelihoods(kind, observed, examples):
    y = observed.patches[:, None].astype(float)
    if kind == "poisson":
        densities = stats.poisson.logpmf(np.rint(y * 25), examples * 25)
    else:
        densities = stats.norm.logpdf(y, examples, NOISES[kind].sigma or 1 / 255)
    return densities.sum(axis=2, where=True if observed.known is None else observed.known[:, None])


def posterior(kind, observed):
    """Means, and variances averaged over the pixels."""
    weights = special.softmax(log_likelihoods(kind, observed, EXAMPLES), axis=1)
    means = weights @ EXAMPLES
    return means, (weights @ EXAMPLES**2 - means**2).mean(axis=1)


def error(found, kind, observed):
    return float(np.sqrt(np.mean((found.means - posterior(kind, observed)[0]) ** 2)))
