"""From the variances of cells to a noise-level function and a noise-level map, by weighted least squares."""

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.damage.surface import linear_basis, roughness
from snis_cli.diagnosis.estimator.reading import Reading

# Knots of the noise-level function; and along a side of the map, while it is fitted beside that function.
LEVEL_KNOTS, SMOOTH_KNOTS = 7, 4
# The sides that the map's table may have, and the mean squared log variance that each entry must explain.
TABLE_SIDES, ENTRY_COST = (1, 2, 3, 5, 9, 17), 6e-4
# Penalties on steps and on bends between knots, in shares of the cells' whole weight.
STEP_COST, BEND_COST = 3e-4, 1e-3


def _on_grid(positions: Floats, rows: int, columns: int) -> tuple[Floats, Floats]:
    """The weights of a table's entries at each position, and the penalty on the steps between entries."""
    down, across = linear_basis(positions[:, 0], rows), linear_basis(positions[:, 1], columns)
    design = (down[:, :, None] * across[:, None]).reshape(len(positions), -1)
    return design, STEP_COST * roughness(1, rows, columns)


def _solved(terms: list[tuple[Floats, Floats]], targets: Floats, weights: Floats) -> list[Floats]:
    """The coefficients of each term, which is a design and a penalty."""
    design, ends = np.hstack([term[0] for term in terms]), np.cumsum([len(term[1]) for term in terms])
    normal = (design.T * weights) @ design + 1e-7 * np.eye(ends[-1])
    for end, (_, penalty) in zip(ends, terms, strict=True):
        normal[end - len(penalty) : end, end - len(penalty) : end] += penalty
    return np.split(np.linalg.solve(normal, design.T @ (weights * targets)), ends[:-1])


def level_function(reading: Reading, bends: bool, unequal: bool, uneven: bool) -> list[Floats]:
    """Levels; (channels, levels) variances, up to a factor; and the cells' variances over those."""
    channels, (low, high) = len(reading.levels), reading.ends
    low, high = min(low, reading.levels.min()), max(high, reading.levels.max())
    even = np.linspace(0, 1, LEVEL_KNOTS if bends and high > low else 1)
    knots = np.unique(low + even * (high - low) + np.quantile(reading.levels, even)) / 2
    penalty = STEP_COST * roughness(1, len(knots)) + BEND_COST * roughness(2, len(knots))
    terms = [
        (linear_basis(reading.levels.ravel(), knots), penalty),
        (np.eye(channels).repeat(len(reading.weights), axis=0) * unequal, np.zeros((channels, channels))),
        _on_grid(np.tile(reading.positions, (channels, 1)), *[SMOOTH_KNOTS if uneven else 1] * 2),
    ]
    logs = np.log(reading.variances).ravel()
    curve, gains, _ = _solved(terms, logs - logs.mean(), np.tile(reading.weights, channels) / channels)
    factors = np.exp(gains)[:, None]
    fitted = factors * np.interp(reading.levels, knots, np.exp(curve))
    return [knots, factors * np.exp(curve), reading.variances / fitted]


def level_map(reading: Reading, ratios: Floats) -> Floats:
    """The smallest table of log variances that explains these (N,) ratios of variance. Its mean is 0."""
    logs = np.log(ratios) - reading.weights @ np.log(ratios)
    side = max(side for side in TABLE_SIDES if side**2 <= len(logs))
    fine = _solved([_on_grid(reading.positions, side, side)], logs, reading.weights)[0].reshape(side, side)
    bases = [linear_basis(np.linspace(0, 1, side), knots) for knots in TABLE_SIDES if knots <= side]
    pairs = [(basis, np.linalg.pinv(basis)) for basis in bases]
    tables = [(rows @ fine @ columns.T, down, across) for down, rows in pairs for across, columns in pairs]
    costs = [np.mean((down @ t @ across.T - fine) ** 2) + ENTRY_COST * t.size for t, down, across in tables]
    return np.asarray(tables[int(np.argmin(costs))][0])
