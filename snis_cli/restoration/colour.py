"""Opponent colours: one plane of brightness, which holds most of the detail, and two of colour."""

import math

import numpy as np

from snis_cli.arrays import Floats

# Orthogonal rows of equal length. The first is the mean of the channels, which is what an index holds.
_OPPONENT = (np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[9], [6], [18]])).astype(np.float32)


def to_opponent(image: Floats) -> list[Floats]:
    return [image @ row for row in _OPPONENT]


def from_opponent(planes: list[Floats]) -> Floats:
    return np.asarray(np.dstack(planes) @ (3 * _OPPONENT))


def opponent_sigmas(sigma: float, correlation: float) -> list[float]:
    """The noise in each plane, given that of a channel and its correlation with another's."""
    return [sigma * math.sqrt(share / 3) for share in (1 + 2 * correlation, 1 - correlation, 1 - correlation)]
