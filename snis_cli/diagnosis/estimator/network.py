"""The network that says what the noise is: a set of cells in, their variances and a spectrum out.

Each cell has a state, and so has the image. In each round the image attends to its cells, and each cell
hears the image, the cells near it, and those of its level. So calm places speak for busy ones.
`training/estimator` runs these same lines on tensors, with an axis for the batch in front.
"""

import zipfile
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from snis_cli.damage.surface import Table, as_table
from snis_cli.errors import SnisError

WEIGHTS = Path(__file__).with_name("weights.npz")
ROUNDS = 4
# The standard deviations of a cell's neighbourhood: as a share of the image's side, and of its spread.
NEAR, ALIKE = 0.12, 0.08
# What the network says of the noise as a whole, each as log odds.
TRAITS = (
    "present",
    "white",
    "isotropic",
    "stationary",
    "level_independent",
    "linear_in_level",
    "equal_channels",
    "independent_channels",
)


class Outputs(NamedTuple):
    """Logarithms are natural, and variances are over the features' reference."""

    variances: Any
    """(N, 3): the log variance of red, green and blue in each cell."""
    errors: Any
    """(N,): the log of their expected absolute error."""
    spectra: Any
    """(3, rings, directions + 1): by opponent channel, a ring's log power, and its directions' beyond it."""
    traits: Any
    """See `TRAITS`."""
    summary: Any
    """The log of the mean variance; the log of its expected error; and for the brightness and the colour,
    the share of the error that is in the image, and is not detail that it lacks."""
    state: Any
    """All that the network knows of the image."""


class Network:
    """Only `dense`, `rectified` and `xp` know the kind of array."""

    xp: Any = np

    def __init__(self, weights: Mapping[str, Any]) -> None:
        self.weights = weights

    def dense(self, name: str, values: Any) -> Any:
        return values @ self.weights[f"{name}_kernel"].T + self.weights[f"{name}_bias"]

    def rectified(self, values: Any) -> Any:
        return np.maximum(values, 0, out=values)

    def __call__(self, cells: Any, image: Any, positions: Any, levels: Any) -> Outputs:
        """(N, F) and (G,) features; and the cells' (N, 2) positions and (N,) brightness."""
        xp, dense, rectified = self.xp, self.dense, self.rectified
        kernels = [self._kernel(positions / NEAR), self._kernel(xp.arcsinh(levels)[..., None] / ALIKE)]
        state = dense("image", image)
        hidden = rectified(dense("read", cells) + dense("tell", image)[..., None, :])
        cells = dense("embed", hidden) + dense("skip", cells)
        for at in range(ROUNDS):
            votes = xp.exp(4 * xp.tanh(dense(f"vote{at}", cells) / 4))
            shares = votes[..., 2:] / votes[..., 2:].sum(-2)[..., None, :]
            pooled = (shares.swapaxes(-1, -2) @ cells).reshape(*state.shape[:-1], -1)
            hidden = rectified(dense(f"pool{at}", pooled) + dense(f"recall{at}", state))
            state = state + dense(f"think{at}", hidden)
            heard = [
                (kernel @ (vote * cells[..., 24 * k : 24 * (k + 1)])) / (kernel @ vote)
                for k, kernel in enumerate(kernels)
                for vote in [votes[..., k : k + 1]]
            ]
            hidden = dense(f"mix{at}", xp.concatenate([cells, *heard], axis=-1))
            cells = cells + dense(f"update{at}", rectified(hidden + dense(f"hear{at}", state)[..., None, :]))
        local, hidden = dense("local", cells), rectified(dense("conclude", state))
        summary = dense("summary", hidden) + dense("outline", state)
        return Outputs(
            3 * local[..., :3],
            local[..., 3] - 1,
            dense("spectra", hidden).reshape(*state.shape[:-1], 3, 7, -1),
            3 * summary[..., : len(TRAITS)],
            summary[..., len(TRAITS) :],
            hidden,
        )

    def inflation(self, state: Any) -> Table:
        """See `Noise`. The mean of some settings, by the odds that each restores best."""
        outputs = np.exp(self.dense("inflation", state).astype(float).clip(-30, 30))
        odds = outputs[:-1].reshape(2, -1)
        chosen = odds @ self.weights["inflation_settings"] / odds.sum(axis=1, keepdims=True)
        return as_table(np.column_stack([chosen, [min(outputs[-1], 2)] * 2]).round(2), 2)

    def _kernel(self, places: Any) -> Any:
        apart = [places[..., :, None, k] - places[..., None, :, k] for k in range(places.shape[-1])]
        return self.xp.exp(self.xp.clip(sum(each * each for each in apart) / -2, -30, 0))


@cache
def shipped_network() -> Network:
    try:
        with np.load(WEIGHTS) as stored:
            # The archive checks each array as it is read, and the last layer shows that it is the right one.
            return Network({name: stored[name].astype(np.float32) for name in (*stored, "inflation_bias")})
    except (OSError, EOFError, ValueError, TypeError, KeyError, RuntimeError, zipfile.BadZipFile) as error:
        fault = "missing" if isinstance(error, FileNotFoundError) else "damaged"
        raise SnisError(
            f"the noise estimator's weights, {WEIGHTS}, are {fault}; install snis again, or give --sigma"
        ) from error
