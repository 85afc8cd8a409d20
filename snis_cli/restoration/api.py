"""Restore one image or stack that is in memory."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from snis_cli.arrays import Array, Floats, Pixels
from snis_cli.damage.likelihood import Likelihood
from snis_cli.damage.noise import Noise
from snis_cli.errors import SettingsError, SnisError
from snis_cli.index.model import Index
from snis_cli.index.store import builtin_index
from snis_cli.levels import as_plane, rescaling
from snis_cli.parallel import checked_jobs
from snis_cli.restoration.assemble import Executor
from snis_cli.restoration.audit import Audit
from snis_cli.restoration.blocks import Layer
from snis_cli.restoration.pages.prepare import prepare
from snis_cli.restoration.pipeline import Prepared
from snis_cli.restoration.residual import Residual, residual_of
from snis_cli.restoration.settings import RestoreSettings
from snis_cli.restoration.stacks.slabs import AXES, Run, idle_flag, runs_of

# The total that `progress` is told: finer than any bar shows.
PROGRESS_STEPS = 1000
EMPTY_MASK = "the mask marks nothing; make it non-zero where pixels are missing"


@dataclass(frozen=True)
class Restored:
    image: Floats
    """The posterior mean, in the input's units, and in its shape unless it was upscaled."""
    uncertainty: Floats | None
    """Each pixel's standard deviation, if it was asked for."""
    noise: Noise
    """The model used, with all that was estimated filled in. For your own likelihood, the nearest `Noise`."""
    warnings: tuple[str, ...]
    plan: dict[str, Any] = field(default_factory=dict)
    """How the image was treated, as `--json` prints it."""
    changed: bool = True
    """False if every pixel came back as it was; `warnings` then says why."""
    confidence: float | None = None
    """The chance that an estimated sigma is right within a quarter. None if none was estimated."""
    measures: dict[str, float | None] = field(default_factory=dict)
    """Of what was done to the image, such as `removed` and `mean_shift`, as `--json` prints them."""


def restore(
    image: Array,
    index: Index | None = None,
    noise: Likelihood | None = None,
    *,
    mask: Array | None = None,
    alpha: Array | None = None,
    psf: Array | None = None,
    axes: str | None = None,
    settings: RestoreSettings = RestoreSettings(),  # noqa: B008 (frozen)
    uncertainty: bool = True,
    jobs: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Restored:
    """Estimate the clean image behind a grey (H, W) or colour (H, W, 3) `image` of any real type.

    Without an `index` the built-in photographs serve; without a `noise` it is estimated.
    `mask` is non-zero where a pixel is missing, as NaN, infinity and a masked array's masked values
    always are. Where `alpha` is 0 a pixel is no evidence, and stays as it is.
    `psf` is the picture of a point of light, whose blur is undone. `jobs` cores share the work
    (default: all) and do not change the result. `progress` is told the steps done and their total.

    For a stack, `axes` names every axis, such as `TYX` or `ZCYX`, with a last `S` for red, green and
    blue. Its `mask` has its shape or a plane's, and the result's `noise` and `plan` are the first plane's.
    """
    index, executor, shape = index or builtin_index(), _executor(jobs, progress), np.shape(image)
    leading = _leading_axes(axes, shape)
    lengths, places = shape[: len(leading)], list(np.ndindex(shape[: len(leading)]))
    if not places:
        raise SnisError(f"a stack of shape {shape} has no planes")
    stack, missing = np.asarray(image), None if mask is None else np.asarray(mask)
    by_plane = missing is not None and missing.shape[: len(leading) + 2] == shape[: len(leading) + 2]

    def select(number: int) -> tuple[Pixels, Array | None]:
        own = missing[places[number]] if missing is not None and by_plane else missing
        if own is not None and own.shape[2:] == (1,):
            own = own[..., 0]
        plane = as_plane(stack[places[number]])
        if np.ma.is_masked(image):
            own = _either(own, np.ma.getmaskarray(image)[places[number]].reshape(plane.shape))
        if alpha is None:
            return plane, own
        if np.shape(alpha) not in (plane.shape[:2], lengths + plane.shape[:2]):
            raise SnisError(f"alpha is {np.shape(alpha)} and the image {shape}; give one of its size")
        return Layer(plane, np.broadcast_to(alpha, lengths + plane.shape[:2])[places[number]]), own

    def prepared(number: int, noise: Likelihood | None, others: Sequence[int]) -> Prepared:
        (plane, own), rest = select(number), [select(other)[0] for other in others]
        return prepare(plane, index, noise, mask=own, psf=psf, settings=settings, others=rest)

    first = select(0)[0]
    sides = tuple(side * settings.upscale for side in first.shape[:2])
    mean = np.empty((len(places), *sides, *first.shape[2:]), np.result_type(first.dtype, np.float32))
    deviation = np.empty_like(mean) if uncertainty else None
    runs = [
        Run(each, select, prepared, noise, settings.planes == "together")
        for each in runs_of(lengths, leading, settings.planes)
    ]
    used: list[Prepared] = []
    warnings = [] if missing is None or missing.any() else [EMPTY_MASK]
    changed, joined, residual = False, False, Residual()
    for slab in (slab for run in runs for chunk in run.chunks for slab in run.slabs(chunk)):
        planes, masks = zip(*map(select, slab.seen), strict=True)
        audit, part = Audit(), executor.part(len(places) / len(slab.kept))
        black, factor = rescaling(slab.prepared.noise.levels, index.result_white)
        for blocks in slab.prepared.restore_blocks(planes, masks, index, part):
            audit += blocks[0].audit
            for number in slab.kept:
                block = blocks[slab.seen.index(number)]
                mean[number][block.area] = (block.mean - black) * factor
                residual += residual_of(block, number, select(number), slab.prepared, settings)
                if deviation is not None:
                    deviation[number][block.area] = block.deviation * factor
        used.append(slab.prepared)
        warnings += slab.prepared.warnings(audit)
        changed, joined = changed or audit.changed, joined or slab.is_joint
    if progress:
        progress(PROGRESS_STEPS, PROGRESS_STEPS)
    shape = (*lengths, *sides, *shape[len(leading) + 2 :])
    return Restored(
        mean.reshape(shape),
        None if deviation is None else deviation.reshape(shape),
        used[0].noise,
        (*idle_flag(settings.planes, len(places), joined), *dict.fromkeys(warnings)),
        used[0].plan.as_dict(),
        changed,
        used[0].confidence,
        residual.measures,
    )


def _either(mask: Array | None, masked: Array) -> Array:
    """A `mask` of the wrong shape is passed on, to be refused."""
    if mask is None or mask.shape not in (masked.shape, masked.shape[:2]):
        return masked if mask is None else mask
    return np.asarray((np.atleast_3d(mask != 0) | np.atleast_3d(masked)).reshape(masked.shape))


def _leading_axes(axes: str | None, shape: tuple[int, ...]) -> str:
    """Those before the rows and columns."""
    if axes is None:
        return ""
    leading, plane, rest = str(axes).upper().partition("YX")
    named = plane and set(leading) <= set(AXES) and rest in ("", "S") and len(axes) == len(shape)
    if not named or (rest and shape[-1] != 3):
        raise SettingsError(
            f"axes {axes!r} do not fit shape {shape}; name each axis, by one of {', '.join(AXES)} "
            "and then YX, or YXS for red, green and blue"
        )
    return leading


def _executor(jobs: int | None, progress: Callable[[int, int], None] | None) -> Executor:
    done = 0.0

    def advance(share: float) -> None:
        nonlocal done
        done += share
        if progress:
            progress(min(int(PROGRESS_STEPS * done), PROGRESS_STEPS - 1), PROGRESS_STEPS)

    return Executor(checked_jobs(jobs), advance=advance)
