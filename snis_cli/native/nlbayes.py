"""Filter an image with Gaussian models learnt from groups of its own similar patches, as NL-Bayes does."""

import ctypes
import math

import numpy as np

from snis_cli.arrays import Floats, Ints
from snis_cli.native import library, nlbayes_numpy
from snis_cli.native.grouping import Anchors, Box, Grouping

__all__ = ["Anchors", "Grouping", "filter_groups"]

MOST_CHANNELS = 4
# Places in the window take the lowest bits of a distance, of which float32 has 23.
MOST_CANDIDATES = 2**16
# Patches are measured in sigmas, and their squares must fit float32.
LEAST_SIGMA = 1e-9
# What the vectors of c/search.h may read beyond the last pixel.
SLACK_ROWS, SLACK_PIXELS = 8, 32

_POINTERS = ("noisy", "pilot", "guide", "sigmas", "taper", "anchors", "sums", "weights", "variances")
_COUNTS = ("members", "from_noisy", "sharpenings")
_FACTORS = ("noise_factor", "noisy_mean_share", "threshold", "variance_growth", "mean_variance")


class _Task(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_void_p) for name in _POINTERS),
        *((name, ctypes.c_ssize_t) for name in ("anchor_count", "channels", *_COUNTS)),
        *((name, ctypes.c_ssize_t * 3) for name in ("shape", "patch", "reach")),
        ("sigma_steps", ctypes.c_ssize_t * 4),
        *((name, ctypes.c_float) for name in _FACTORS),
    )


_FILTER_GROUPS = library.Function("filter_groups", ctypes.POINTER(_Task))


def filter_groups(
    noisy: Floats,
    pilot: Floats,
    guide: Floats,
    sigmas: Floats,
    grouping: Grouping,
    anchors: Anchors,
    variance: bool = False,
    origin: Box = (0, 0, 0),
) -> tuple[Floats, Floats, Floats | None]:
    """Tapered sums (C, Z, H, W) of the filtered patches, their weights (Z, H, W), and sums of variances.

    `noisy` and `pilot` are (C, Z, H, W), and their channels are filtered together. Similar patches are
    sought in `guide` (Z, H, W). The noise is white, with `sigmas` that broadcast to `noisy`.

    Each start on the grouping's grid within `anchors` gathers a group, so the results for ranges that
    cut up an image add up to its own. To work on a tile, pass only `grouping.area(anchors)` of each
    array, with that area's first corner as `origin` and with `anchors` counted from there.
    """
    if noisy.ndim != 4 or noisy.shape != pilot.shape or noisy.shape[1:] != guide.shape:
        raise ValueError(f"shapes {noisy.shape}, {pilot.shape} and {guide.shape} do not belong together")
    grouping = grouping.within(guide.shape)
    if not (
        0 < len(noisy) <= MOST_CHANNELS
        and min(*grouping.patch, grouping.members, grouping.stride) > 0 <= min(grouping.reach)
        and math.prod(2 * reach + 1 for reach in grouping.reach) <= MOST_CANDIDATES
    ):
        raise ValueError(f"cannot filter shape {noisy.shape} with {grouping}")
    sigmas = np.asarray(sigmas, np.float32)
    distinct = sigmas[tuple(slice(None if step else 1) for step in sigmas.strides)]
    sigmas = np.broadcast_to(np.maximum(distinct, LEAST_SIGMA), noisy.shape)
    starts = grouping.starts(anchors, guide.shape, origin)
    if code := library.compiled():
        sums, weights, variances = _compiled(code, noisy, pilot, guide, sigmas, grouping, starts, variance)
    else:
        guide = guide.astype(np.float32, copy=False)
        sums, weights, variances = nlbayes_numpy.filter_groups(noisy, pilot, guide, sigmas, grouping, starts)
    return sums, weights, variances if variance else None


def _compiled(
    code: ctypes.CDLL,
    noisy: Floats,
    pilot: Floats,
    guide: Floats,
    sigmas: Floats,
    grouping: Grouping,
    starts: Ints,
    variance: bool,
) -> tuple[Floats, Floats, Floats]:
    def with_slack(like: Floats, copy: bool = False) -> Floats:
        room = np.zeros(like.size + SLACK_ROWS * like.shape[-1] + SLACK_PIXELS, np.float32)
        view = room[: like.size].reshape(like.shape)
        if copy:
            view[...] = like
        return view

    given = [with_slack(planes, copy=True) for planes in (noisy, pilot, guide)]
    given += [sigmas, np.concatenate(grouping.tapers()), np.ascontiguousarray(starts, np.intp)]
    sums, weights, variances = (
        with_slack(noisy),
        with_slack(guide),
        with_slack(noisy if variance else guide[:0]),
    )
    task = _Task(
        *(array.ctypes.data for array in (*given, sums, weights)),
        variances.ctypes.data if variance else None,
        anchor_count=len(starts),
        channels=len(noisy),
        shape=guide.shape,
        sigma_steps=tuple(step // sigmas.itemsize for step in sigmas.strides),
        **{name: getattr(grouping, name) for name in ("patch", "reach", *_COUNTS, *_FACTORS)},
    )
    _FILTER_GROUPS(code, task)
    return sums, weights, variances
