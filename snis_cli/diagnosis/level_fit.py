"""How well the examples fit an image for a given black and peak, and the levels at which they fit best.

Everything is in the sample's units.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.damage.clipping import piled_ends, unclip
from snis_cli.damage.noise import Noise
from snis_cli.diagnosis.sampling import Sample, tones
from snis_cli.engine.cluster_search import Search, cluster_search
from snis_cli.engine.likelihood_ratio import log_likelihood_ratio
from snis_cli.index.model import Index, PatchSet
from snis_cli.patches import groups
from snis_cli.prior.model import Prior

Levels = tuple[float, float]
"""Black and peak."""

SEARCH = Search(clusters=2, gap=5.0, examples=1, rank=16)
# The examples have a background if this share of their pixels lie within this share of white of one level.
BACKGROUND_SHARE, BACKGROUND_WIDTH = 0.5, 0.03
# The shares of the pixels that lie beyond the picture's ends, and beyond those matched to the examples'.
BEYOND, BEYOND_MATCHED = 0.005, 0.015
# This share of the picture may be clipped and its ends still be found.
MOST_CLIPPED = 0.6
# Patches on which levels are tried.
PATCHES = 250
# Nats a patch that are too few to prefer one set of levels, and the most that one patch counts for.
NUDGE, BOUND = 0.3, 12.0
# Log-likelihood ratios, in nats a patch: examples fit above -MISFIT, and show white to 1% above EXACT.
MISFIT, EXACT = 1.5, 2.0
# In median errors, which is about three sigmas.
OUTLYING = 4.5


@lru_cache(maxsize=1)
def example_patches(patch_set: PatchSet) -> Floats:
    """Some examples, each as likely as it was common in the clean images."""
    rng, count = np.random.default_rng(0), 32_000 // patch_set.size**2
    shares = patch_set.clusters.shares.astype(np.float64).cumsum()
    clusters = np.searchsorted(shares, (np.arange(count) + 0.5) / count * shares[-1])
    # The heaviest of a few tries, by priority: a blank page is stored once and stands for thousands.
    starts, stops = patch_set.cluster_starts[clusters], patch_set.cluster_starts[clusters + 1]
    tried = rng.integers(starts[:, None], stops[:, None], (count, 32))
    tried[:, 0] = starts
    priorities = patch_set.weights[tried] / rng.exponential(size=tried.shape)
    chosen = tried[np.arange(count), priorities.argmax(axis=1)]
    return patch_set.patches(np.asarray(patch_set.corners[chosen], np.intp)).astype(np.float64)


@lru_cache(maxsize=1)
def background_level(patch_set: PatchSet) -> float | None:
    """The level that most of the examples' pixels share, if there is one: a page's white, or black."""
    values = tones(example_patches(patch_set), patch_set.size)
    level = float(np.median(values))
    return level if np.mean(np.abs(values - level) < BACKGROUND_WIDTH) > BACKGROUND_SHARE else None


@dataclass(frozen=True, eq=False)
class LevelFit:
    sample: Sample
    noise: Noise
    """Complete, with `black` set only if it is fixed."""
    index: Index
    _ratios: dict[Levels, Floats] = field(default_factory=dict)

    def variance(self, clean: Floats | float) -> Floats:
        """Of the brightness."""
        factor, _ = self.noise.spectra(self.sample.values.shape[2])[0]
        return self.noise.variance(np.asarray(clean)) * factor**2

    @property
    def examples(self) -> PatchSet:
        return self.index.patch_sets[0]

    @property
    def can_compare(self) -> bool:
        return self.sample.side == self.examples.size

    @cached_property
    def ends(self) -> Levels:
        """The darkest and brightest of the picture, less what noise adds to them."""
        seen = np.quantile(tones(self.sample.brightness, self.sample.side), [BEYOND, 1 - BEYOND])
        low, high = seen + (1.4 if self.sample.side else 2.5) * np.sqrt(self.variance(seen)) * (1, -1)
        middle = float(np.median(self.sample.levels))
        return min(float(low), middle), max(float(high), middle)

    @property
    def has_contrast(self) -> bool:
        return bool(self.ends[1] - self.ends[0] > np.sqrt(self.variance(sum(self.ends) / 2)))

    @cached_property
    def _piles(self) -> Floats:
        """The shares of the values that were clipped at each end, if a background may be."""
        if background_level(self.examples) is None:
            return np.zeros(2)
        values, (low, high) = self.sample.values, piled_ends(self.sample.values)
        low &= self.noise.kind != "poisson"
        return np.array([np.mean(values == values.min()) * low, np.mean(values == values.max()) * high])

    @cached_property
    def unclipped(self) -> Sample:
        values, (low, high) = self.sample.values.copy(), self._piles
        unclip(values, (values.min() if low else None, values.max() if high else None), self.noise)
        return replace(self.sample, values=values)

    @cached_property
    def matched(self) -> Levels:
        """The levels at which the examples, under the same noise, have the image's darkest and brightest."""
        patches, fixed = example_patches(self.examples), self.noise.black is not None
        draws = np.random.default_rng(0).standard_normal(patches.shape)
        # Clipping moves no quantile that lies between the piles.
        shares = (0, 1) + (BEYOND_MATCHED + self._piles / max(self._piles.sum() / MOST_CLIPPED, 1)) * (1, -1)
        wanted = np.quantile(self.sample.brightness, shares)
        black = self.noise.level_of_black if fixed else self.ends[0]
        span = max(self.ends[1] - black, 1e-3)
        for _ in range(4):
            clean = black + span * patches
            ends = np.quantile(clean + np.sqrt(self.variance(clean)) * draws, shares)
            goal, origin = (black, black) if fixed else (wanted[0], ends[0])
            ratio = float(np.clip((wanted[1] - goal) / max(ends[1] - origin, 1e-9), 0.6, 1.6))
            black, span = float(goal - (origin - black) * ratio), span * ratio
        return black, black + span

    def refined(self, start: Levels, fixed: bool) -> Levels:
        """Nudge each end while the examples fit better for it; if they fit closely, settle it exactly."""
        if not self.can_compare:
            return start
        levels = start
        for share in (0.08, 0.04):
            step = share * (levels[1] - levels[0])
            levels = max([(levels[0], levels[1] + move) for move in (0, -step, step)], key=self.ratio)
            if not fixed:
                levels = max([(levels[0] + move, levels[1]) for move in (0, -step, step)], key=self.ratio)
        if self.ratio(levels) < max(self.ratio(start) + NUDGE, -MISFIT):
            levels = start
        return self.regressed(levels, fixed) if self.ratio(levels) > EXACT else levels

    def regressed(self, levels: Levels, fixed: bool) -> Levels:
        """Black and peak that best lay each patch's nearest cluster on it, by generalised least squares."""
        gaussians, (black, peak) = self.examples.clusters, levels
        for count in (PATCHES, PATCHES, 4 * PATCHES):
            patches, noise = self._normalised((black, peak), count)
            found = cluster_search(Prior.of(self.examples), noise, SEARCH)(patches)
            rows, clusters = found.rows[found.places == 0], found.clusters[found.places == 0]
            normals, targets = np.empty((len(rows), 2, 2)), np.empty((len(rows), 2))
            for cluster, at in groups(clusters):
                mean, basis = gaussians.means[cluster].astype(np.float64), gaussians.bases[cluster]
                design, spectrum = np.stack([np.ones_like(mean), mean]), gaussians.variances[cluster]
                weighted = design - (design @ basis.T * (spectrum / (spectrum + noise))) @ basis
                normals[at], targets[at] = weighted @ design.T, (patches[rows[at]] - mean) @ weighted.T
            # A shadow or a highlighted line is no background: patches far from the usual shift are left out.
            weights = normals[:, 0, 0].clip(1e-12)
            shifts = targets[:, 0] / weights
            usual = np.quantile(shifts, 0.5, weights=weights, method="inverted_cdf")
            errors = np.abs(shifts - usual) * np.sqrt(weights)
            kept = errors <= OUTLYING * np.median(errors)
            normal, target = normals[kept].sum(axis=0) + np.eye(2) * 1e-6, targets[kept].sum(axis=0)
            steps = (0, target[1] / normal[1, 1]) if fixed else np.linalg.solve(normal, target)
            shift, stretch = (np.clip(steps, -0.1, 0.1) * (peak - black)).tolist()
            black, peak = black + shift, peak + shift + stretch
        return black, peak

    def _normalised(self, levels: Levels, count: int) -> tuple[Floats, float]:
        """So many patches, from black 0 to white 1, and the variance of their noise."""
        span = min(max(levels[1] - levels[0], 1e-12), 1e12)
        # No patch is clean to better than the examples' own rounding and grain.
        variance = self.variance(self.sample.levels).mean() + (self.ends[1] - self.ends[0]) ** 2 * 1e-4
        patches = ((self.unclipped.brightness[:count] - levels[0]) / span).clip(-100, 100)
        return patches.astype(np.float32), float(np.clip(variance / span**2, 1e-5, 1e9))

    def ratios(self, levels: Levels) -> Floats:
        """The nats by which the examples at these levels beat the smooth prior, on each of some patches."""
        if levels not in self._ratios:
            tried = *self._normalised(levels, PATCHES), Prior.of(self.examples)
            self._ratios[levels] = log_likelihood_ratio(*tried, search=SEARCH)
        return self._ratios[levels]

    def ratio(self, levels: Levels) -> float:
        return float(self.ratios(levels).clip(-BOUND, BOUND).mean())
