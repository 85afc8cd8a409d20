"""The default engine under white Gaussian noise: the posterior mean under a kernel density of the examples.

In a cluster's own axes, example `z_j` stands for `Normal(a z_j, h)`, with `h = width * lambda` and
`a = sqrt(1 - width)`. Width 0 is the paper's estimator and width 1 a Gaussian mixture.

For training pairs, `z_j` is the degraded patch and `v_j` the clean one, and `v = z B + e` is their
regression. A patch with coordinates `c` comes back as
`(c + (noise / (h + noise)) (sum(w_j a z_j) - c)) B + sum(w_j a e_j)`.
"""

from itertools import pairwise

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.engine.cluster_posterior import prepared_cluster
from snis_cli.engine.cluster_search import Search, cluster_search
from snis_cli.engine.components import GAUSSIANS, Components, Smoothing
from snis_cli.engine.posterior import Mixture, Posterior
from snis_cli.engine.shelves import shelf_for
from snis_cli.native import library
from snis_cli.native.clusters import Mixer
from snis_cli.patches import sorted_by_label
from snis_cli.prior.model import Prior

__all__ = ["GAUSSIANS", "KernelDensity", "Smoothing"]

# Tables go to the compiled code once they hold this many bytes. Any that are not kept are in memory together.
AT_ONCE = 1_000_000


class KernelDensity:
    """Clean patches from degraded ones."""

    def __init__(self, prior: Prior, search: Search, smoothing: Smoothing) -> None:
        self._prior, self._search, self._smoothing = prior, search, smoothing

    def __call__(self, degraded: Floats, noise: float) -> Posterior:
        """`noise` is a variance."""
        prior, budget, smoothing = self._prior, self._search.examples, self._smoothing
        shelf = shelf_for((prior, budget, smoothing), noise)
        components = shelf.kept(Components, Components, prior, noise, budget, smoothing)
        candidates = cluster_search(prior, noise, self._search)(degraded)
        numbers, order, ends = sorted_by_label(candidates.clusters)
        rows, starts = candidates.rows[order], [0, *ends.tolist()]

        if prior.clean or not (code := library.compiled()):
            mixture = Mixture((len(degraded), prior.clean_side**2))
            for number, (start, stop) in zip(numbers, pairwise(starts), strict=True):
                cluster = shelf.kept((prepared_cluster, number), prepared_cluster, components, number)
                mixture.add(rows[start:stop], cluster.posterior(degraded[rows[start:stop]]))
            return mixture.posterior()

        mixer, tables, first, held = Mixer(code, components.compiled, degraded), [], 0, 0
        for last, number in enumerate(numbers, 1):
            if components.smoothed:
                tables.append(shelf.kept(number, components.table, number))
                held += tables[-1].nbytes
            if held > AT_ONCE or last == len(numbers):
                some = slice(first, last)
                mixer.add(
                    numbers[some], rows[starts[first] : starts[last]], ends[some] - starts[first], tables
                )
                tables, first, held = [], last, 0
        return Posterior(mixer.means, mixer.variances, mixer.log_evidence.astype(np.float32))
