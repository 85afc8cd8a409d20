"""Restore one image."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from snis_cli.arrays import Array, Bools, Floats
from snis_cli.errors import SettingsError, SnisError
from snis_cli.index.model import Index
from snis_cli.index.store import builtin_index
from snis_cli.levels import as_plane
from snis_cli.noise.clipping import clipped_ends, unclip
from snis_cli.noise.likelihood import Likelihood, Rescaled
from snis_cli.noise.model import Noise
from snis_cli.parallel import single_threaded_blas, usable_cores
from snis_cli.restoration.assemble import Estimate, Workshop
from snis_cli.restoration.audit import removal_warning
from snis_cli.restoration.calibrate import calibrate
from snis_cli.restoration.guided import restore_guided
from snis_cli.restoration.job import Job, Problem
from snis_cli.restoration.sampling import restore_sampled
from snis_cli.restoration.settings import RestoreSettings

# Values further than this many ranges from black would overflow float32, and are left as they are.
FARTHEST = 1e3
PROGRESS_STEPS = 1000


@dataclass(frozen=True)
class Restored:
    image: Floats
    """The posterior mean, in the input's shape and units."""
    uncertainty: Floats | None
    """Each pixel's standard deviation, if it was asked for."""
    noise: Noise
    """The model used, with all that was estimated filled in. For your own likelihood, the nearest `Noise`."""
    warnings: tuple[str, ...]


def restore(
    image: Array,
    index: Index | None = None,
    noise: Likelihood | None = None,
    *,
    mask: Array | None = None,
    settings: RestoreSettings = RestoreSettings(),  # noqa: B008 (frozen)
    uncertainty: bool = True,
    jobs: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Restored:
    """Estimate the clean image behind a grey (H, W) or colour (H, W, 3) `image` of any real type.

    Without an `index` the built-in photographs serve; without a `noise` it is estimated.
    `mask` is non-zero where a pixel is missing, as NaN and infinity always are. `jobs`
    cores share the work (default: all) and do not change the result.
    `progress` is told the steps done and their total.
    """
    plane = as_plane(image)
    known = _known(plane, mask)
    if not isinstance(noise, Likelihood | None):
        raise SettingsError(f"a {type(noise).__name__} is not a noise model; give a Noise or a Likelihood")
    if jobs is not None and jobs < 1:
        raise SettingsError(f"--jobs {jobs} is out of range; give 1 or more")
    _keep_freed_memory()
    report = _Progress(progress)
    workshop = Workshop(jobs or usable_cores(), advance=report.advance)
    job = Job(index or builtin_index(), settings, workshop)
    # Equal channels share one noise, and would pass for three looks at the same pixel.
    grey = plane.ndim == 3 and _all_equal(known) and _all_equal(np.where(known, plane, 0))
    with single_threaded_blas():
        mean, deviation, used = _restore(
            *((plane[..., 0], known[..., 0]) if grey else (plane, known)), noise, job
        )
    report.finish()

    def shaped(values: Floats) -> Floats:
        return np.dstack([values] * 3) if grey else values.reshape(np.shape(image))

    return Restored(shaped(mean), shaped(deviation) if uncertainty else None, used, tuple(job.warnings))


def _keep_freed_memory() -> None:
    """glibc returns a freed block to the system unless it has freed a larger one before, up to 32 MiB.

    The engines free blocks of a few megabytes all the time, and would fault each in anew.
    """
    np.empty(30 * 2**20, np.uint8)


def _known(plane: Array, mask: Array | None) -> Bools:
    known = np.isfinite(plane)
    if mask is not None:
        missing = np.asarray(mask) != 0
        if missing.shape not in (plane.shape, plane.shape[:2]):
            raise SnisError(
                f"the mask is {missing.shape} and the image {plane.shape}; give a mask of its size"
            )
        known &= ~missing.reshape(missing.shape + (1,) * (plane.ndim - missing.ndim))
    if not known.any(axis=(0, 1)).all():
        raise SnisError("every pixel is missing; a mask must be zero where pixels are known")
    return np.asarray(known)


def _all_equal(channels: Array) -> bool:
    return bool((channels[..., 1:] == channels[..., :1]).all())


def _restore(plane: Array, known: Bools, noise: Likelihood | None, job: Job) -> tuple[Floats, Floats, Noise]:
    own = None if isinstance(noise, Noise) else noise
    given = noise if isinstance(noise, Noise) else Noise(peak=own.peak, black=own.black) if own else Noise()
    calibration = calibrate(plane, known, given, job.index)
    used = calibration.noise
    job.warnings.extend(calibration.warnings)
    black, peak = used.levels
    # Results keep every digit of the input: 16-bit values fit float32, wider ones do not.
    exact = np.result_type(plane.dtype, np.float32)
    first = plane[np.unravel_index(known.argmax(), known.shape)]
    if not ((plane != first) & known).any():
        return np.full(plane.shape, first, exact), np.zeros(plane.shape, np.float32), used

    normalised = np.where(known, plane, first).astype(exact, copy=False)
    normalised -= black
    normalised /= peak - black
    normalised = normalised.clip(-FARTHEST, FARTHEST, out=normalised).astype(np.float32, copy=False)
    problem = Problem(normalised, known, used.normalised(), Rescaled(own, black, peak) if own else None)
    if problem.noisy and not own:
        unclip(normalised, clipped_ends(plane, known), problem.noise)
    estimate = _estimate(problem, job)

    mean = estimate.mean.astype(exact, copy=False) * (peak - black) + black
    deviation = np.sqrt(estimate.variance).astype(exact, copy=False)
    deviation *= peak - black
    if not problem.noisy:
        np.copyto(mean, plane, where=known)
        deviation[known] = 0
    elif used.kind == "poisson" and not own:
        np.maximum(mean, used.offset or 0, out=mean)
    np.copyto(mean, plane, where=known & (np.abs(normalised) >= FARTHEST))
    if problem.noisy and not own and (warning := removal_warning(plane, mean, known, used)):
        job.warn(warning)
    return mean, deviation, used


def _estimate(problem: Problem, job: Job) -> Estimate:
    if not problem.noisy and problem.known.all():
        return Estimate(problem.image, np.zeros_like(problem.image))
    height, width = problem.image.shape[:2]
    padded = problem.padded_to(job.index.scales[0].size)
    estimate = (restore_guided if job.settings.method == "guided" else restore_sampled)(padded, job)
    return Estimate(estimate.mean[:height, :width], estimate.variance[:height, :width])


class _Progress:
    """The number of passes depends on what they find, so each covers a share of what is left."""

    def __init__(self, report: Callable[[int, int], None] | None) -> None:
        self._report, self._passes = report, 0.0

    def advance(self, passes: float) -> None:
        self._passes += passes
        if self._report:
            self._report(int(PROGRESS_STEPS * self._passes / (self._passes + 1.5)), PROGRESS_STEPS)

    def finish(self) -> None:
        if self._report:
            self._report(PROGRESS_STEPS, PROGRESS_STEPS)
