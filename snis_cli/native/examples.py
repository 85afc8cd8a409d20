"""Weigh examples by a likelihood, straight from the integer codes of the atlas that holds them.

A function of a pixel's value is then a table, so nothing has to be prepared for each example.
"""

import ctypes
from dataclasses import dataclass

import numpy as np

from snis_cli.arrays import Array, Bools, Floats, Ints
from snis_cli.native import library
from snis_cli.native.library import FLOATS, SIZE, SIZES
from snis_cli.native.products import weighted_sums


@dataclass(frozen=True)
class Tabled:
    """Log-likelihoods `sum_f queries[f] . tables[f][example] + sum(bias[example])`."""

    queries: Floats
    """(P, F * D)"""
    tables: Floats
    """(F, L), with a value for every code in the atlas."""
    bias: Floats | None = None


@dataclass(frozen=True)
class Photons:
    """Log-likelihoods `counts . log(rate) - mask . rate`, with `rate = slope * code + intercept`."""

    queries: Floats
    """(P, 2 * D): the counts and the mask. With no mask, (P, D)."""
    slope: float
    intercept: float
    least: float
    """Of the rate."""

    def tabled(self, levels: int, pixels: int) -> Tabled:
        rates = np.maximum(self.slope * np.arange(levels) + self.intercept, self.least)
        tables = np.array([np.log(rates), -rates], np.float32)
        masked = self.queries.shape[1] > pixels
        return Tabled(self.queries, tables) if masked else Tabled(self.queries, tables[:1], tables[1])


@dataclass(frozen=True)
class Distance:
    """Log-likelihoods `-precision / 2 |example - patch|^2`, over the known pixels, in the units of codes."""

    patches: Floats
    known: Bools
    precision: float


class _Task(ctypes.Structure):
    _fields_ = library.fields(
        "codes queries tables bias known known_counts highest sums best labels",
        "code_bytes atlas_width side levels table_count sums_step",
        "precision rate_slope rate_intercept least_rate",
    )


_WEIGH_EXAMPLES = library.Function(
    "weigh_examples", ctypes.POINTER(_Task), SIZES, FLOATS, SIZE, SIZES, SIZE, SIZE
)


class ExampleSums:
    """For each patch, sums over the examples so far, each weighted by its prior and its likelihood."""

    def __init__(self, codes: Array, side: int, likelihood: Tabled | Photons | Distance) -> None:
        self._codes, self._side, self._likelihood = np.ascontiguousarray(codes), side, likelihood
        count = len(likelihood.patches if isinstance(likelihood, Distance) else likelihood.queries)
        self._highest, self._best = np.full((2, count), -np.inf, np.float32)
        # Columns: the codes, their squared length, 1, and room for the C code.
        self._sums = np.zeros((count, side**2 + 3 + -(side**2 + 3) % library.LANES), np.float32)
        self.labels: Ints = np.zeros(count, np.intp)
        """Of the examples that have weighed most together, for each patch."""
        self._code = library.compiled() if codes.dtype in (np.uint8, np.uint16) else None
        if self._code:
            self._task = self._described()
        elif isinstance(likelihood, Photons):
            self._likelihood = likelihood.tabled(int(codes.max()) + 1, side**2)

    def _described(self) -> _Task:
        given, codes = self._likelihood, self._codes
        task = _Task(code_bytes=codes.itemsize, atlas_width=codes.shape[1], side=self._side)
        arrays = {"codes": codes, "highest": self._highest, "sums": self._sums, "labels": self.labels}
        arrays["best"] = self._best
        if isinstance(given, Tabled):
            task.table_count, task.levels = given.tables.shape
            arrays["tables"] = library.floats(given.tables)
            if given.bias is not None:
                arrays["bias"] = library.floats(given.bias).reshape(task.levels)
        elif isinstance(given, Photons):
            task.table_count = 1 + (given.queries.shape[1] > self._side**2)
            task.rate_slope, task.rate_intercept, task.least_rate = given.slope, given.intercept, given.least
        else:
            # Each patch's known pixels come first, so that the others cost nothing.
            order = np.argsort(~given.known, axis=1, kind="stable")
            arrays["queries"] = library.floats(np.take_along_axis(given.patches, order, axis=1))
            arrays["known"], arrays["known_counts"] = order.astype(np.int32), given.known.sum(1, np.int32)
            task.precision = given.precision
        if not isinstance(given, Distance):
            shape = len(self.labels), task.table_count * self._side**2
            arrays["queries"] = library.floats(given.queries).reshape(shape)
        self._arrays, task.sums_step = arrays, self._sums.shape[1]
        for name, array in arrays.items():
            setattr(task, name, array.ctypes.data)
        return task

    def add(self, rows: Ints, corners: Ints, log_priors: Floats, label: int) -> None:
        """Let the patches at `rows` (no repeats) weigh the examples at `corners`."""
        codes, side = self._codes, self._side
        corners = library.places(corners, codes.size - (side - 1) * (codes.shape[1] + 1))
        rows, log_priors = (
            library.places(rows, len(self.labels)),
            library.floats(log_priors).reshape(len(corners)),
        )
        if self._code:
            examples = corners, log_priors, len(corners)
            _WEIGH_EXAMPLES(self._code, self._task, *examples, rows, len(rows), label)
            return
        within = np.add.outer(np.arange(side) * codes.shape[1], np.arange(side)).ravel()
        examples = codes.ravel()[corners[:, None] + within]
        values = examples.astype(np.float32)
        queries, features, constants = self._as_product(rows, examples)
        highest, sums = weighted_sums(
            np.column_stack([queries, np.ones(len(rows), np.float32)]),
            np.column_stack([features, log_priors]),
            np.column_stack([values, np.vecdot(values, values), np.ones(len(values), np.float32)]),
        )
        highest, before = highest + constants, self._highest[rows]
        log_totals = highest + np.log(sums[:, -1])
        better = log_totals > self._best[rows]
        self.labels[rows[better]], self._best[rows[better]] = label, log_totals[better]
        top = self._highest[rows] = np.maximum(highest, before)
        self._sums[rows] *= np.exp(before - top)[:, None]
        self._sums[rows, : sums.shape[1]] += np.exp(highest - top)[:, None] * sums

    def _as_product(self, rows: Ints, examples: Ints) -> tuple[Floats, Floats, Floats | float]:
        """The log-likelihoods as `queries @ features.T + constants`."""
        given = self._likelihood
        if isinstance(given, Distance):
            weights, patches = given.known[rows] * np.float32(-0.5 * given.precision), given.patches[rows]
            patches, values = np.where(given.known[rows], patches, 0), examples.astype(np.float32)
            queries = np.hstack([-2 * weights * patches, weights])
            return queries, np.hstack([values, values**2]), np.vecdot(weights, patches**2)
        assert isinstance(given, Tabled)
        features = np.hstack([table[examples] for table in given.tables])
        if given.bias is None:
            return given.queries[rows], features, 0.0
        queries = np.column_stack([given.queries[rows], np.ones(len(rows), np.float32)])
        return queries, np.column_stack([features, given.bias[examples].sum(axis=1)]), 0.0

    def moments(self) -> tuple[Floats, Floats]:
        """Each patch's log total weight, and its weighted mean of the codes and their squared length."""
        pixels = self._side**2
        totals = self._sums[:, pixels + 1]
        return self._highest + np.log(totals), self._sums[:, : pixels + 1] / totals[:, None]
