"""Split patches into clusters: k-means, then classification-EM (Celeux and Govaert, 1992)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from snis_cli.arrays import Floats, Ints
from snis_cli.patches import groups

DIMENSIONS = 28
ROUNDS = 6
FIT_PER_CLUSTER = 600
BLOCK = 2048
# Detail this faint, relative to the examples' contrast, is lost in any noise worth removing.
# As a ridge on every covariance it also keeps flat and tiny clusters invertible.
FAINT = 0.05
# Shape should decide a cluster more than brightness does.
BRIGHTNESS = 0.2


def split(
    read: Callable[[Ints], Floats], corners: Ints, count: int, method: str, contrast: float, seed: int
) -> Ints:
    """A label below `count` for each patch: fitted on a sample, then assigned to all."""
    count = min(count, len(corners))
    if count == 1:
        return np.zeros(len(corners), np.intp)
    sample = read(np.random.default_rng(seed).permutation(corners)[: max(count * FIT_PER_CLUSTER, 8000)])
    centre = sample.mean(axis=0)
    axes = _main_axes(sample - centre) / np.float32(contrast)
    points = (sample - centre) @ axes
    kmeans = _kmeans(points, count, seed)
    classify: Callable[[Floats], Ints] = kmeans.predict
    if method == "cem":
        labels = classify(points)
        for _ in range(ROUNDS):
            classify = gaussian_classifier(points, labels, FAINT**2)
            labels = classify(points)
    blocks = np.array_split(corners, len(corners) // (8 * BLOCK) + 1)
    return np.concatenate([classify((read(block) - centre) @ axes) for block in blocks])


def _main_axes(centred: Floats) -> Floats:
    pixels = centred.shape[1]
    damp = np.eye(pixels) - (1 - BRIGHTNESS) / pixels
    _, vectors = np.linalg.eigh(damp @ (centred.T @ centred) @ damp)
    return np.asarray(damp @ vectors[:, ::-1][:, :DIMENSIONS], np.float32)


def _kmeans(points: Floats, count: int, seed: int) -> Any:
    from sklearn.cluster import KMeans
    from threadpoolctl import threadpool_limits

    distinct = np.unique(points[: 200 * count].round(3), axis=0)
    # OpenMP's limit is per thread, and its sums depend on the number of threads.
    with threadpool_limits(1, user_api="openmp"):
        return KMeans(min(count, len(distinct)), n_init=1, max_iter=20, random_state=seed).fit(distinct)


def gaussian_classifier(points: Floats, labels: Ints, ridge: float) -> Callable[[Floats], Ints]:
    """The M step: fit a Gaussian to each label. Returns the E and C steps, which pick the likeliest."""
    dimensions = points.shape[1]
    members = [points[rows] for _, rows in groups(labels)]
    means = np.array([member.mean(axis=0) for member in members])
    spreads = [(member - mean).astype(np.float64) for member, mean in zip(members, means, strict=True)]
    covariances = np.array([spread.T @ spread / len(spread) for spread in spreads])
    whiten = np.linalg.inv(np.linalg.cholesky(covariances + ridge * np.eye(dimensions)))
    affine = np.concatenate([whiten, -whiten @ means[:, :, None]], axis=2)
    stacked = affine.reshape(-1, dimensions + 1).T.astype(np.float32)
    cost = -2 * np.log(np.diagonal(whiten, axis1=1, axis2=2)).sum(axis=1)
    cost -= 2 * np.log([len(member) for member in members])

    def classify(batch: Floats) -> Ints:
        chosen = []
        for block in np.array_split(
            np.pad(batch, ((0, 0), (0, 1)), constant_values=1), len(batch) // 256 + 1
        ):
            white = (block @ stacked).reshape(len(block), len(members), dimensions)
            chosen.append((np.einsum("nkd,nkd->nk", white, white) + cost).argmin(axis=1))
        return np.concatenate(chosen)

    return classify
