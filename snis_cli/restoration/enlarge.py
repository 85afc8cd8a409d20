"""Blocks and windows of an image that was blurred and sampled, and the same in the scene's pixels."""

from dataclasses import replace

import numpy as np

from snis_cli.arrays import Area, Array, Floats
from snis_cli.damage.operator import Operator, surround
from snis_cli.patches import local_mean
from snis_cli.restoration.assemble import Estimate
from snis_cli.restoration.blocks import ALIGNMENT, MARGIN, Block, Window, blocks_of
from snis_cli.restoration.observation import Observation

# Deblurring fills small gaps well, but not holes. So the picture's variance is added in proportion to this
# power of the missing share, within a square of so many pixels a side.
HOLE_POWER, HOLE = 4, 5
# Of Lanczos's kernel, on each side.
LOBES = 3


def blocks_under(operator: Operator, shape: tuple[int, ...], reach: int = 0) -> list[Block]:
    """A scene's pixel shows within one reach, where it is mixed with those within another.

    `reach` is that of the passes.
    """
    margin = -(-(MARGIN + 2 * operator.reach) // operator.factor)
    return blocks_of(
        shape,
        max(margin, MARGIN // 2, -(-reach // ALIGNMENT) * ALIGNMENT * (reach > MARGIN)),
        operator.factor,
    )


def enlarged(planes: Array, factor: int) -> Array:
    """Each pixel of the last two axes as a block."""
    return planes if factor == 1 else planes.repeat(factor, axis=-2).repeat(factor, axis=-1)


def interpolated(planes: Floats, factor: int) -> Floats:
    """The last two axes enlarged by Lanczos's kernel."""
    if factor == 1:
        return planes
    offsets = np.subtract.outer(np.arange(-LOBES, LOBES + 1), (np.arange(factor) + 0.5) / factor - 0.5)
    weights = np.sinc(offsets) * np.sinc(offsets / LOBES) * (np.abs(offsets) < LOBES)
    weights, planes = (weights / weights.sum(axis=0)).astype(planes.dtype), surround(planes, LOBES)
    for _ in range(2):
        phases = np.lib.stride_tricks.sliding_window_view(planes, len(weights), axis=-1) @ weights
        planes = phases.reshape(*planes.shape[:-1], -1).swapaxes(-1, -2)
    return np.ascontiguousarray(planes)


def with_hole_variance(scene: Estimate, observation: Observation) -> Estimate:
    """With the variance that the missing pixels add."""
    if not observation.missing.any():
        return scene
    missing = local_mean(observation.missing.astype(np.float32), HOLE) ** HOLE_POWER
    picture = max(float(scene.mean.var()), float(observation.filled.var()))
    return Estimate(scene.mean, scene.variance + picture * enlarged(missing, observation.operator.factor))


def enlarged_block(block: Block, factor: int) -> Block:
    def scaled(area: Area) -> Area:
        rows, columns = (slice(span.start * factor, span.stop * factor) for span in area)
        return rows, columns

    return Block(scaled(block.area), scaled(block.seen))


def enlarged_window(window: Window, factor: int) -> Window:
    rows, columns = (axis.repeat(factor) for axis in window.places)
    return replace(
        window,
        values=enlarged(window.values, factor),
        known=enlarged(window.known, factor),
        places=(rows, columns),
        # An enlarged outline is smooth, and shows a little of what was transparent.
        transparent=enlarged(window.transparent & (factor == 1), factor),
    )
