"""The posterior of patches under prepared clusters. Its numpy version is engine/cluster_posterior.py."""

import ctypes
from collections.abc import Sequence

import numpy as np

from snis_cli.arrays import Array, Floats, Ints
from snis_cli.native import library
from snis_cli.native.library import SIZE, SIZES

# In the order of `Cluster` in c/clusters.c.
BY_DIRECTION = ("kept", "precision_gaps", "precisions", "shrinkage", "sharper")
BY_CLUSTER = ("constant", "rest_precision", "rest_kept", "variance", "example_variance", "odds")


class Clusters(ctypes.Structure):
    """K clusters of degraded patches with D pixels, and the map to clean ones of V.

    `bases` is (K, R, D), in floats or in 16 bits. `regression` is (D, V), or None where the two are the same.
    Those of `BY_DIRECTION` are (K, R), with zeros beyond each rank, and those of `BY_CLUSTER` (K,).
    """

    _fields_ = library.fields(
        "means bases ranks clean_means regression by_direction by_cluster",
        "count directions pixels values basis_bytes step",
        "log_unseen",
    )

    def __init__(
        self,
        means: Floats,
        bases: Array,
        ranks: Ints,
        clean_means: Floats,
        regression: Floats | None,
        log_unseen: float,
        **rest: Floats,
    ) -> None:
        count, directions, pixels = bases.shape
        values = pixels if regression is None else regression.shape[1]
        # What has one entry for each direction is read in whole vectors.
        by_direction = np.zeros((count, len(BY_DIRECTION), directions + library.LANES), np.float32)
        by_direction[..., :directions] = np.stack([rest[name] for name in BY_DIRECTION], axis=1)
        self._arrays = (
            library.floats(means).reshape(count, pixels),
            bases := np.ascontiguousarray(bases, np.int16 if bases.dtype == np.int16 else np.float32),
            library.places(ranks, directions + 1).reshape(count),
            library.floats(clean_means).reshape(count, values),
            None if regression is None else library.floats(regression).reshape(pixels, values),
            by_direction,
            library.floats(np.column_stack([rest[name] for name in BY_CLUSTER])).reshape(count, -1),
        )
        self.ranks_of: Ints = self._arrays[2]
        addresses = (None if each is None else each.ctypes.data for each in self._arrays)
        super().__init__(*addresses, *bases.shape, values, bases.itemsize, by_direction.shape[2], log_unseen)


class Mixer(ctypes.Structure):
    """The posterior of the `degraded` patches, gathered from one cluster after another."""

    _fields_ = library.fields("degraded_at means_at variances_at log_evidence_at")

    def __init__(self, code: ctypes.CDLL, clusters: Clusters, degraded: Floats) -> None:
        if degraded.shape[1] != clusters.pixels:
            raise ValueError("the clusters are of another patch size")
        self._code, self._clusters, self._degraded = code, clusters, library.floats(degraded)
        self.means = np.zeros((len(degraded), clusters.values), np.float32)
        self.variances = np.zeros(len(degraded), np.float32)
        self.log_evidence = np.full(len(degraded), -np.inf)
        super().__init__(
            *(a.ctypes.data for a in (self._degraded, self.means, self.variances, self.log_evidence))
        )

    def add(self, numbers: Sequence[int], rows: Ints, ends: Ints, tables: Sequence[Floats] = ()) -> None:
        """Each cluster's `rows` begin where the last one's end. Without `tables`, they are mere Gaussians.

        A table is (N, rank + 3): each example's log weight, centre, squared length, and 1.
        """
        # For each cluster: its number, the end of its rows, and its table's address and length.
        turns = np.zeros((len(numbers), 4), np.intp)
        turns[:, 0] = library.places(np.asarray(numbers), self._clusters.count)
        turns[:, 1] = library.places(ends, len(rows) + 1)
        if (turns[1:, 1] < turns[:-1, 1]).any():
            raise ValueError("the clusters' rows are out of order")
        if tables := list(map(library.floats, tables)):
            if [table.shape[1] - 3 for table in tables] != self._clusters.ranks_of[turns[:, 0]].tolist():
                raise ValueError("a table is of another rank than its cluster")
            turns[:, 2:] = [(table.ctypes.data, len(table)) for table in tables]
        rows = library.places(rows, len(self._degraded))
        _ADD_CLUSTERS(self._code, self, self._clusters, turns, len(turns), rows)


_ADD_CLUSTERS = library.Function(
    "add_clusters", ctypes.POINTER(Mixer), ctypes.POINTER(Clusters), SIZES, SIZE, SIZES
)
