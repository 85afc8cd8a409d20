"""What `snis info` shows of an index."""

from typing import Any

import numpy as np

from snis_cli.arrays import Array
from snis_cli.errors import SnisError
from snis_cli.index.model import FITTED_EXAMPLES, Index
from snis_cli.index.store import REBUILD

SHOWN_EXAMPLES = 3
ATLAS_WIDTH = 1024
# Noise is plain from this share of white, if the variances along a branch's axes are within this ratio.
PLAIN_NOISE, FLAT_SPECTRUM = 0.015, 2.0


def describe(index: Index) -> dict[str, Any]:
    return {
        "format": index.format,
        "images": index.images,
        "white": index.white,
        "clustering": index.clustering,
        "augmented": index.atlas.augmented,
        "seed": index.seed,
        **_making(index),
        "scales": [
            {
                "patch_size": patch_set.size,
                "patches": len(patch_set.corners),
                "clusters": len(patch_set.novelty),
                "smallest_cluster": int(np.diff(patch_set.cluster_starts).min()),
                "largest_cluster": int(np.diff(patch_set.cluster_starts).max()),
            }
            for patch_set in index.patch_sets
        ],
    }


def _making(index: Index) -> dict[str, Any]:
    provenance = index.provenance
    facts: dict[str, Any] = {"made_from": "clean", "grown": provenance.grown}
    if provenance.rounds.any():
        noisy = len(np.unique(provenance.digests[provenance.rounds > 0], axis=0))
        facts |= {"made_from": "noisy", "noisy_images": noisy, "rounds": int(provenance.rounds.max())}
    if index.degraded is not None:
        facts |= {
            "made_from": "pairs",
            "twin_white": index.degraded_white,
            "shifted_twins": int(provenance.shifts.any(axis=1).sum()),
            "largest_shift": int(np.abs(provenance.shifts).max(initial=0)),
        }
    return facts


def evident_noise(index: Index) -> float | None:
    """The standard deviation, in the examples' units, of noise that is plain in them.

    No branch of noisy examples is quiet along any axis, and the quietest has about the same variance
    along all but its first few. A texture's variance keeps falling.
    """
    variances = index.patch_sets[0].branches.variances
    early, late = (variances[:, variances.shape[1] * eighths // 8] for eighths in (2, 7))
    plain = late.min() > PLAIN_NOISE**2 and (early < FLAT_SPECTRUM * late).any()
    return float(np.sqrt(np.median(late)) * index.white) if plain else None


def verify(index: Index) -> None:
    """Beyond the digest that opening checks: examples lie in crops, and their Gaussians describe them."""
    numbers = index.crop_numbers
    for patch_set in index.patch_sets:
        first, last = (
            numbers[patch_set.corners],
            numbers[patch_set.corners + (patch_set.size - 1) * (index.atlas.codes.shape[1] + 1)],
        )
        if first.min() < 0 or (first != last).any():
            raise SnisError(f"an example of size {patch_set.size} lies in no one crop; {REBUILD}")
        for cluster, (mean, basis) in enumerate(
            zip(patch_set.clusters.means, patch_set.clusters.bases[:], strict=True)
        ):
            corners, shares = patch_set.members(cluster, FITTED_EXAMPLES)
            centred = np.allclose(shares @ patch_set.patches(corners), mean, atol=2e-3)
            if not centred or not np.allclose(basis @ basis.T, np.eye(len(basis)), atol=2e-3):
                raise SnisError(
                    f"cluster {cluster} of size {patch_set.size} does not match its examples; {REBUILD}"
                )


def atlas(index: Index) -> Array:
    """Each cluster's mean and then a few of its examples, from the commonest cluster down, size by size."""
    bands = []
    for patch_set in index.patch_sets:
        zoom, cells = max(1, 24 // patch_set.size), []
        for cluster in np.argsort(-patch_set.clusters.shares, kind="stable"):
            corners = np.resize(patch_set.members(cluster, SHOWN_EXAMPLES)[0], SHOWN_EXAMPLES)
            patches = np.vstack([patch_set.clusters.means[cluster], patch_set.patches(corners)])
            squares = (
                patches.reshape(-1, patch_set.size, patch_set.size).repeat(zoom, axis=1).repeat(zoom, axis=2)
            )
            strip = np.hstack(list(np.pad(squares, ((0, 0), (0, 0), (0, 1)), constant_values=0.5)))
            cells.append(np.pad(strip, 3, constant_values=0.5))
        per_row = ATLAS_WIDTH // cells[0].shape[1]
        for start in range(0, len(cells), per_row):
            row = np.hstack(cells[start : start + per_row])
            bands.append(np.pad(row, ((0, 0), (0, ATLAS_WIDTH - row.shape[1])), constant_values=0.5))
    return np.asarray(np.round(np.vstack(bands).clip(0, 1) * 255), np.uint8)
