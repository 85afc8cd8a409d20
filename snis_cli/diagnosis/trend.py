"""How the noise's variance changes from patch to patch: with the channel, the level and the place.

`log variance = gain[channel] + curve(level) + field(place)`, with a penalty on roughness. Each term stays
only if it explains the patches clearly better.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.damage.surface import at_places, linear_basis
from snis_cli.diagnosis.profile import Likelihoods
from snis_cli.diagnosis.sample import Sample
from snis_cli.engine.kernel import softmax

CURVE_KNOTS, FIELD_KNOTS = 7, 9
# Nats for a squared step between neighbouring knots.
CURVE_STIFFNESS, FIELD_STIFFNESS = 6.0, 6.0
# Nats a patch that each term must gain, and what it must also gain over all of them, for each parameter.
COSTS, CHANCE = {"field": 0.12, "gains": 0.15, "curve": 0.08}, 1.0
# A patch's own log variance scatters about the trend. Starting wide lets far patches pull at first.
SCATTERS = (1.0, 0.7, 0.45, 0.3, 0.2, 0.2)
# Texture gathers in places, so against a field a louder patch counts for no more than this many nats.
LOUDER_IN_PLACES = 3.0
# Columns of the likelihoods that one column here stands for.
THINNING = 4


@dataclass(frozen=True, eq=False)
class Trend:
    """Factors on the variance. A term that was dropped is all ones."""

    variance: float
    """Of the typical patch, at which the factors are 1."""
    gains: Floats
    """(channels,)"""
    levels: Floats
    curve: Floats
    """At those levels."""
    field: Floats
    """(FIELD_KNOTS, FIELD_KNOTS)"""

    def by_level(self, levels: Floats) -> Floats:
        return np.asarray(np.interp(levels, self.levels, self.curve))

    def by_place(self, positions: Floats) -> Floats:
        return np.asarray(at_places(np.sqrt(self.field), positions) ** 2)

    def of(self, sample: Sample) -> Floats:
        """(N, channels): the variance in each patch."""
        factors = self.by_level(sample.values.mean(axis=1)) * self.by_place(sample.positions)[:, None]
        return np.asarray(self.variance * factors * self.gains)


def _field_design(positions: Floats) -> Floats:
    down, across = (linear_basis(axis, FIELD_KNOTS) for axis in positions.T)
    return (down[:, :, None] * across[:, None]).reshape(len(positions), -1)


def _roughness(knots: int) -> Floats:
    steps = np.diff(np.eye(knots), axis=0)
    return np.asarray(steps.T @ steps)


def fit_trend(likelihoods: Likelihoods, rows: Sample, channels: int, terms: set[str]) -> Trend:
    """`rows` has each patch's channels one after another. The curve is tried, and these other `terms`."""
    even = np.linspace(0.005, 0.995, CURVE_KNOTS)
    quantiles = np.quantile(rows.levels, even)
    levels = (quantiles + quantiles[0] + (np.ptp(quantiles) + 1e-6) * even) / 2
    along, same = _roughness(FIELD_KNOTS), np.eye(FIELD_KNOTS)
    designs = {
        "gains": (np.eye(channels)[np.arange(len(rows.levels)) % channels], np.zeros((channels, channels))),
        "curve": (linear_basis(rows.levels, levels), CURVE_STIFFNESS * _roughness(CURVE_KNOTS)),
        "field": (
            _field_design(rows.positions),
            FIELD_STIFFNESS * (np.kron(along, same) + np.kron(same, along)),
        ),
    }
    tried = terms - {"gains"} if channels == 1 else terms
    kept = frozenset(tried | {"curve"})

    @cache
    def climbed(names: frozenset[str], bounded: bool) -> tuple[float, dict[str, Floats]]:
        judged = likelihoods.bounded(LOUDER_IN_PLACES) if bounded else likelihoods
        return _climb(judged, {name: design for name, design in designs.items() if name in names})

    # Beside needless gains, a field can stand in for the curve; so it is judged again without them.
    for name in ("field", "gains", "field", "curve"):
        if name in kept:
            (score, found), simpler = (climbed(each, "field" in kept) for each in (kept, kept - {name}))
            if score - simpler[0] < COSTS[name] + CHANCE * len(designs[name][1]) / len(rows.levels):
                kept, found = kept - {name}, simpler[1]
    variance, factors = float(np.exp(found["mean"][0])), {}
    for name, (design, _) in designs.items():
        factors[name] = np.exp(found.get(name, np.zeros(design.shape[1])))
        if name in kept:
            typical = float(np.mean(design @ factors[name]))
            variance, factors[name] = variance * typical, factors[name] / typical
    return Trend(variance, factors["gains"], levels, factors["curve"], factors["field"].reshape(same.shape))


def _climb(
    likelihoods: Likelihoods, terms: dict[str, tuple[Floats, Floats]]
) -> tuple[float, dict[str, Floats]]:
    """Newton's method on the penalised likelihood. Returns that for each patch, and each term's knots."""
    table, grid = likelihoods.table[:, ::THINNING], likelihoods.log_variances[::THINNING]
    grid, mean = (
        (grid - (start := grid[table.sum(axis=0).argmax()])).astype(np.float32),
        np.ones((len(table), 1)),
    )
    terms = {"mean": (mean, -np.eye(1) / 4), **terms}
    design, bounds = (
        np.hstack([each for each, _ in terms.values()]),
        np.cumsum([0, *(len(p) for _, p in terms.values())]),
    )
    penalty = np.eye(bounds[-1]) / 4  # The terms share a constant, which this leaves to the mean.
    for (_, own), first, last in zip(terms.values(), bounds, bounds[1:], strict=False):
        penalty[first:last, first:last] += own
    knots = np.zeros(bounds[-1])
    # Channels, or else levels, may lie too far apart to pull each other, so each starts at its own best.
    if first_term := next((name for name in ("gains", "curve") if name in terms), None):
        knots[bounds[1] : bounds[2]] = grid[(terms[first_term][0].T @ table).argmax(axis=1)]
    for scatter in np.maximum(SCATTERS, 0.6 * (grid[1] - grid[0])).tolist():
        trend = (design @ knots).clip(grid[0], grid[-1]).astype(np.float32)
        log_totals, weights = softmax(table - (grid - trend[:, None]) ** 2 / (2 * scatter**2), axis=1)
        score = float(log_totals.mean() - knots @ penalty @ knots / (2 * len(table)))
        own = weights @ grid
        certainty = np.maximum(1 - (weights @ grid**2 - own**2) / scatter**2, 0.1) / scatter**2
        gradient = design.T @ (own - trend) / scatter**2 - penalty @ knots
        knots += np.linalg.solve((design.T * certainty) @ design + penalty, gradient).clip(-scatter, scatter)
    knots[0] += start
    return score, dict(zip(terms, np.split(knots, bounds[1:-1]), strict=True))
