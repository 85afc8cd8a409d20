"""NL-Bayes as in c/nlbayes.c, in numpy, one group at a time."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from snis_cli.arrays import Floats, Ints
from snis_cli.native.grouping import Grouping


def filter_groups(
    noisy: Floats, pilot: Floats, guide: Floats, sigmas: Floats, grouping: Grouping, starts: Ints
) -> tuple[Floats, Floats, Floats]:
    channels, shape, patch = len(noisy), guide.shape, grouping.patch
    candidates = sliding_window_view(guide, patch)
    within = np.ravel(np.ravel_multi_index(tuple(np.indices(patch)), shape))
    window = np.broadcast_to(np.outer(*grouping.tapers()), patch).ravel()
    every_channel = (np.arange(channels)[:, None] * guide.size + within).ravel()
    windows = np.tile(window, channels)
    noisy, pilot = noisy.ravel(), pilot.ravel()
    sums, weights, variances = np.zeros(noisy.size), np.zeros(guide.size), np.zeros(noisy.size)
    for anchor in starts:
        members = _similar(candidates, anchor, grouping)
        z, y, x = (members + np.array(patch) // 2).T
        sigma = np.sqrt(np.mean(sigmas[:, z, y, x].astype(float) ** 2, axis=1)).repeat(len(within))
        corners = np.ravel_multi_index(tuple(members.T), shape)[:, None]
        places = corners + every_channel
        if grouping.from_noisy:
            estimates, gains = _low_rank(noisy[places] / sigma, grouping)
        else:
            estimates, gains = _wiener(noisy[places] / sigma, pilot[places] / sigma, grouping)
        variance = (
            np.minimum(
                gains * (1 + grouping.variance_growth * gains) + grouping.mean_variance / len(members), 1
            )
            * sigma**2
        )
        weight = 1 / (1 + gains.sum())
        np.add.at(sums, places.ravel(), (weight * estimates * sigma * windows).ravel())
        np.add.at(variances, places.ravel(), np.tile(weight * variance * windows, len(members)))
        np.add.at(weights, (corners + within).ravel(), np.tile(weight * window, len(members)))
    return (
        sums.astype(np.float32).reshape(channels, *shape),
        weights.astype(np.float32).reshape(shape),
        variances.astype(np.float32).reshape(channels, *shape),
    )


def _similar(candidates: Floats, anchor: Ints, grouping: Grouping) -> Ints:
    """The starts (K, 3) of the anchor's patch and of its likest neighbours."""
    first = np.maximum(anchor - grouping.reach, 0)
    differences = (
        candidates[tuple(map(slice, first, anchor + grouping.reach + 1))] - candidates[tuple(anchor)]
    )
    window = differences.shape[:3]
    differences = differences.reshape(*window, -1)
    # The compiled search keeps a candidate's place in the lowest bits of its distance.
    keys = np.vecdot(differences, differences).view(np.int32) >> sum((n - 1).bit_length() for n in window)
    keys[tuple(anchor - first)] = -1
    nearest = np.argsort(keys, axis=None, kind="stable")[: grouping.members]
    return np.asarray(first + np.column_stack(np.unravel_index(nearest, window)))


def _wiener(noisy: Floats, pilot: Floats, grouping: Grouping) -> tuple[Floats, Floats]:
    """`m + (y - m) C (C + I)^-1`, with `C` the covariance of the pilots, and that filter's diagonal."""
    centred = pilot - pilot.mean(axis=0)
    mean = np.mean(pilot + grouping.noisy_mean_share * (noisy - pilot), axis=0)
    gram = centred @ centred.T
    ridge = max(len(noisy) * grouping.noise_factor, 1e-13 * gram.trace())
    solved = np.linalg.solve(gram + ridge * np.eye(len(gram)), centred)
    return mean + (noisy - mean) @ centred.T @ solved, np.sum(centred * solved, axis=0)


def _low_rank(noisy: Floats, grouping: Grouping) -> tuple[Floats, Floats]:
    """Drops the singular values that noise alone could make: up to `sqrt(K) + sqrt(D)`."""
    count, values = noisy.shape
    mean = noisy.mean(axis=0)
    left, singular, right = np.linalg.svd(noisy - mean, full_matrices=False)
    kept = singular**2 / (singular**2 + grouping.threshold * (count**0.5 + values**0.5) ** 2)
    for _ in range(grouping.sharpenings):
        kept = kept**2 * (3 - 2 * kept)
    gains = kept @ right**2 if count >= values else np.full(values, kept.sum() / values)
    return mean + (left * kept * singular) @ right, gains
