"""How likely patches are under the Gaussians of the examples' clusters."""

import math
from dataclasses import dataclass

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.damage.spectrum import Spectrum
from snis_cli.diagnosis.sampling import Sample
from snis_cli.engine.cluster_search import Candidates, ClusterSearch, Search
from snis_cli.engine.density import Density
from snis_cli.engine.kernel import squared_norms
from snis_cli.index.model import Gaussians, PatchSet
from snis_cli.patches import groups
from snis_cli.prior.model import Prior, seen_through

SEARCH = Search(clusters=2, gap=5.0, examples=1, rank=16)
# In median errors; about three sigmas.
OUTLYING = 4.5


@dataclass(frozen=True)
class ClusterEvidence:
    """The examples, laid over a sample's values from `black` to `peak`."""

    patch_set: PatchSet
    black: float
    peak: float

    def __call__(self, sample: Sample, variances: Floats, typical: float, spectrum: Spectrum) -> Floats:
        """(G, N) log evidence for noise variances of shape (G, 1) or (G, N).

        Comparable with the smooth prior's, taken to find any brightness from black to white alike.
        """
        span, size = self._span, self.patch_set.size
        prior = seen_through(self.patch_set, None, spectrum)
        patches, candidates = self._propose(prior, sample, typical)
        variances = np.clip(variances / span**2, 1e-9, 1e9).astype(np.float32)
        evidence = np.full((SEARCH.clusters, len(variances), len(patches)), -np.inf, np.float32)
        for cluster, at in groups(candidates.clusters):
            rows = candidates.rows[at]
            own = variances if variances.shape[1] == 1 else variances[:, rows]
            evidence[candidates.places[at], :, rows] = self._under(
                prior.clusters, cluster, patches[rows], own
            ).T
        brightness = 0.5 * math.log(2 * math.pi) - math.log(size)
        if prior.whitening:
            brightness -= float(np.linalg.slogdet(prior.whitening.forward)[1])
        return np.asarray(np.logaddexp.reduce(evidence) - (size * size - 1) * math.log(span) - brightness)

    def regressed(self, sample: Sample, variance: float, fixed_black: bool) -> tuple[float, float]:
        """Black and peak that best lay each patch's nearest cluster on it, by generalised least squares."""
        patches, candidates = self._propose(Prior.of(self.patch_set), sample, variance)
        gaussians, noise = self.patch_set.clusters, max(variance / self._span**2, 1e-5)
        rows, clusters = (found[candidates.places == 0] for found in (candidates.rows, candidates.clusters))
        normals, targets = np.empty((len(rows), 2, 2)), np.empty((len(rows), 2))
        for cluster, at in groups(clusters):
            mean, basis = gaussians.means[cluster].astype(np.float64), gaussians.bases[cluster]
            design, spectrum = np.stack([np.ones_like(mean), mean]), gaussians.variances[cluster]
            weighted = design - (design @ basis.T * (spectrum / (spectrum + noise))) @ basis
            normals[at], targets[at] = weighted @ design.T, (patches[rows[at]] - mean) @ weighted.T
        # A shadow or a highlighted line is not the paper: patches far from the usual shift are left out.
        weights = normals[:, 0, 0].clip(1e-12)
        shifts = targets[:, 0] / weights
        order = shifts.argsort()
        usual = shifts[order[np.searchsorted(weights[order].cumsum(), weights.sum() / 2)]]
        errors = np.abs(shifts - usual) * np.sqrt(weights)
        kept = errors <= OUTLYING * np.median(errors)
        normal, target = normals[kept].sum(axis=0) + np.eye(2) * 1e-6, targets[kept].sum(axis=0)
        steps = (0, target[1] / normal[1, 1]) if fixed_black else np.linalg.solve(normal, target)
        shift, stretch = np.clip(steps, -0.1, 0.1).tolist()
        return self.black + shift * self._span, self.peak + (shift + stretch) * self._span

    @property
    def _span(self) -> float:
        return min(max(self.peak - self.black, 1e-12), 1e12)

    def _propose(self, prior: Prior, sample: Sample, variance: float) -> tuple[Floats, Candidates]:
        patches = prior.whitened(
            ((sample.brightness - self.black) / self._span).clip(-100, 100).astype(np.float32)
        )
        return patches, ClusterSearch(prior, min(max(variance / self._span**2, 1e-5), 1e9), SEARCH)(patches)

    def _under(self, gaussians: Gaussians, cluster: int, patches: Floats, variances: Floats) -> Floats:
        centred = patches - gaussians.means[cluster]
        squares = (centred @ gaussians.bases[cluster].T) ** 2
        density = Density.of(gaussians, cluster, squares.shape[1], variances)
        return density.log(squared_norms(centred), np.vecdot(squares, density.precision_gaps))
