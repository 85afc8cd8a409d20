"""The posterior of patches under prepared clusters, compiled. Its numpy version is in engine/kde.py."""

import ctypes
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from snis_cli.arrays import Floats, Ints
from snis_cli.native import library
from snis_cli.native.library import SIZE, SIZES


@dataclass(frozen=True)
class Gaussian:
    """A cluster's R main directions in degraded patches of D pixels, and the map to clean ones of V."""

    mean: Floats
    basis: Floats
    """(R, D)"""
    kept: Floats
    precision_gaps: Floats
    clean_mean: Floats
    regression: Floats | None
    """(D, V), or None where the two are the same."""
    readout: Floats | None
    """`basis @ regression`"""
    constant: float
    rest_precision: float
    rest_kept: float
    variance: float


@dataclass(frozen=True)
class Examples:
    table: Floats
    """(N, R + 3): log weight, centre, squared length, 1."""
    precisions: Floats
    shrinkage: Floats
    sharper: Floats
    """By how much `precisions` exceed the Gaussian's."""
    example_variance: float
    odds: float
    log_unseen: float


class Cluster(ctypes.Structure):
    _fields_ = library.fields(
        "mean basis kept precision_gaps clean_mean regression readout table precisions shrinkage sharper",
        "pixels values rank examples",
        "constant rest_precision rest_kept variance example_variance odds log_unseen",
    )

    def __init__(self, gaussian: Gaussian, examples: Examples | None = None) -> None:
        rank, pixels = gaussian.basis.shape
        count = len(examples.table) if examples else 0
        super().__init__(pixels=pixels, values=len(gaussian.clean_mean), rank=rank, examples=count)
        given = vars(gaussian) | (vars(examples) if examples else {})
        # What has one entry for each direction is read in whole vectors.
        by_direction = [name for name in _BY_DIRECTION if name in given]
        padded = np.zeros((len(by_direction), rank + library.LANES), np.float32)
        padded[:, :rank] = [given.pop(name) for name in by_direction]
        self._arrays, first = [padded], _address(padded)
        for number, name in enumerate(by_direction):
            setattr(self, name, first + number * padded.strides[0])
        for name, value in given.items():
            if isinstance(value, np.ndarray):
                self._arrays.append(library.floats(value))
                value = _address(self._arrays[-1])
            setattr(self, name, value)


_BY_DIRECTION = ("kept", "precision_gaps", "precisions", "shrinkage", "sharper")


def _address(array: Floats) -> int:
    return int(array.__array_interface__["data"][0])


class Mixer(ctypes.Structure):
    """The posterior of the `degraded` patches, gathered from one cluster after another."""

    _fields_ = library.fields("degraded_at means_at variances_at log_evidence_at")

    def __init__(self, code: ctypes.CDLL, degraded: Floats, values: int) -> None:
        self._code, self._degraded = code, library.floats(degraded)
        self.means, self.variances = (
            np.zeros((len(degraded), values), np.float32),
            np.zeros(len(degraded), np.float32),
        )
        self.log_evidence = np.full(len(degraded), -np.inf)
        super().__init__(
            *(a.ctypes.data for a in (self._degraded, self.means, self.variances, self.log_evidence))
        )

    def add(self, clusters: Sequence[Cluster], rows: Ints, ends: Ints) -> None:
        """Each cluster's `rows` begin where the last one's end."""
        sizes = self._degraded.shape[1], self.means.shape[1]
        if any((cluster.pixels, cluster.values) != sizes for cluster in clusters):
            raise ValueError("a cluster is of another patch size")
        if len(ends) != len(clusters) or (np.diff(ends, prepend=0) < 0).any():
            raise ValueError("the clusters' rows are out of order")
        addresses = np.array([ctypes.addressof(cluster) for cluster in clusters], np.intp)
        rows, ends = library.places(rows, len(self._degraded)), library.places(ends, len(rows) + 1)
        _ADD_CLUSTERS(self._code, self, addresses, len(clusters), rows, ends)


_ADD_CLUSTERS = library.Function("add_clusters", ctypes.POINTER(Mixer), SIZES, SIZE, SIZES, SIZES)
