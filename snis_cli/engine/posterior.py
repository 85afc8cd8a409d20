"""What an engine takes and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from snis_cli.arrays import Bools, Floats, Ints
from snis_cli.engine.kernel import squared_norms


@dataclass(frozen=True)
class Observed:
    """P patches of D pixels, from black 0 to white 1."""

    patches: Floats
    known: Bools | None = None
    guide: Floats | None = None
    """An earlier estimate of the same patches."""
    positions: Ints | None = None
    """Where each patch lies in its plane. Random draws follow from this, and so not from the tiling."""


@dataclass(frozen=True)
class Posterior:
    means: Floats
    """(P, D)"""
    variances: Floats
    """(P,), averaged over the pixels."""
    log_evidence: Floats
    """(P,), up to a term that is the same under every prior."""


Engine = Callable[[Observed], Posterior]


class Mixture:
    """The posterior of `count` patches, gathered from parts of the prior one at a time."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._rows: list[Ints] = []
        self._parts: list[Posterior] = []

    def add(self, rows: Ints, part: Posterior) -> None:
        """`part` is the posterior of the patches at `rows` (no repeats) under one part of the prior."""
        self._rows.append(rows)
        self._parts.append(part)

    def likeliest(self) -> Ints:
        """For each patch, the number of the part with the most evidence, counted as they were added."""
        best, highest = np.zeros(self._count, np.intp), np.full(self._count, -np.inf)
        for number, (rows, part) in enumerate(zip(self._rows, self._parts, strict=True)):
            better = part.log_evidence > highest[rows]
            best[rows[better]], highest[rows[better]] = number, part.log_evidence[better]
        return best

    def posterior(self) -> Posterior:
        """Parts count by their evidence, and their disagreement adds to the variance."""
        rows = np.concatenate(self._rows)
        log_weights = np.concatenate([part.log_evidence for part in self._parts])
        highest = np.full(self._count, -np.inf, log_weights.dtype)
        np.maximum.at(highest, rows, log_weights)
        weights = np.exp(np.maximum(log_weights - highest[rows], -30))
        totals = np.bincount(rows, weights, self._count)
        shares = (weights / totals[rows]).astype(np.float32)
        pixels = self._parts[0].means.shape[1]
        means = np.zeros((self._count, pixels), np.float32)
        by_part = np.split(shares[:, None], np.cumsum([len(at) for at in self._rows[:-1]], dtype=int))
        for at, part, share in zip(self._rows, self._parts, by_part, strict=True):
            means[at] += share * part.means
        spreads = [
            part.variances + squared_norms(part.means - means[at]) / pixels
            for at, part in zip(self._rows, self._parts, strict=True)
        ]
        variances = np.bincount(rows, shares * np.concatenate(spreads), self._count)
        return Posterior(means, variances.astype(np.float32), (highest + np.log(totals)).astype(np.float32))
