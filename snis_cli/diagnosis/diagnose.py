"""Settle all that the flags leave open about what happened to an image.

In order: channels; the noise, once; illumination, black and white; blur; the working range; hints.
"""

from dataclasses import replace

import numpy as np

from snis_cli.arrays import Array, Bools
from snis_cli.bayer.sites import split_sites
from snis_cli.damage.clipping import clipped_ends
from snis_cli.damage.defects import is_bilevel
from snis_cli.damage.model import Damage
from snis_cli.damage.noise import Noise
from snis_cli.diagnosis.blur import LevelsAndBlur
from snis_cli.diagnosis.calibrate import Calibration
from snis_cli.diagnosis.defects import hints
from snis_cli.diagnosis.estimator.estimate import estimate_noise
from snis_cli.diagnosis.frame import are_pages, on_page
from snis_cli.diagnosis.illumination import find_illumination
from snis_cli.diagnosis.level_fit import background_level
from snis_cli.diagnosis.working_range import working_range
from snis_cli.errors import SnisError
from snis_cli.index.model import Index
from snis_cli.levels import narrowest

# Values beyond this, or all within its inverse, cannot be squared and summed.
LARGEST = 1e120
OUT_OF_RANGE = "the values are too large or too small to weigh, so no noise was removed; rescale them"


def diagnose(image: Array, known: Bools, index: Index, given: Damage) -> Damage:
    """`given`, completed. `image` is (channels, rows, columns) in its own type and units, as `known` is."""
    image = narrowest(image, known)
    grey = len(image) > 1 and all((each[1:] == each[:1]).all() for each in (known, np.where(known, image, 0)))
    planes = (plane[seen] for plane, seen in zip(image, known, strict=True))
    varied = tuple(channel for channel, plane in enumerate(planes) if (plane != plane[:1]).any())
    channels = (0,) if grey else varied or tuple(range(len(image)))
    damage = replace(given, channels=channels, grey=grey)
    image, known = image[list(channels)], known[list(channels)]
    values = image[known]
    if given.despeckle and known.all() and is_bilevel(image):
        damage = replace(damage, despeckle=False, flipped=True)
    stated, pixels, seen = _counted(given.noise, values), image, known
    if damage.pattern:
        pixels, seen = _sites(image, known, damage)
    if (stated.is_open or stated.peak is None) and not _within_range(values):
        return replace(damage, noise=Noise("none", peak=1.0, black=0.0), warnings=(OUT_OF_RANGE,))
    pixels = pixels.clip(-LARGEST, LARGEST) if pixels.dtype == np.float64 else pixels
    if stated.is_open:
        unscaled = replace(stated, peak=None)
        estimate = given.estimate or estimate_noise(pixels, seen, unscaled, plain=bool(damage.pattern))
        # The inflation is that of denoising alone.
        inflation = estimate.noise.inflation if given.operator.is_identity else stated.inflation
        damage = replace(damage, estimate=estimate, noise=replace(estimate.noise, inflation=inflation))
    else:
        offset = (stated.offset or 0.0) if stated.counts_photons else None
        damage = replace(damage, noise=replace(stated, kind=stated.implied_kind, offset=offset))
    background = background_level(index.patch_sets[0])
    if are_pages(index) and not (index.degraded or damage.pattern):
        seen = on_page(image, known, index, given)
        damage = replace(damage, illumination=find_illumination(image, seen, damage.noise))
    damage = LevelsAndBlur(Calibration(pixels, seen, stated), index, damage).settled()
    noise = damage.noise
    # Unclipping is exact for a page's background. Elsewhere it must not add light to levels that are
    # measured, as those are that the noise follows; and a camera clips before it smooths, leaving no pile.
    follows_level = noise.counts_photons or noise.looks or (noise.curve and len(noise.curve[0]) > 1)
    kept = background is None and (follows_level or noise.spectrum)
    # A user's examples set the range, unless the noise is lost in it.
    lost = noise.kind != "none" and not (noise.normalised().is_weighable or index.degraded)
    own_range = (index.builtin is not None and not index.builtin.is_print) or lost
    ends = clipped_ends(values)
    return replace(
        damage,
        working_range=working_range(pixels, seen, noise) if own_range else None,
        saturation=ends[1],
        # Without noise, a constant area is as much of the picture as any other.
        padding=None if noise.kind == "none" else given.padding,
        clipped=(None, None) if kept or given.likelihood or damage.pattern else ends,
        warnings=damage.warnings + hints(image, known, damage),
    )


def _within_range(values: Array) -> bool:
    some = np.abs(values[:: len(values) // 10_000 + 1].astype(np.float64))
    return 1 / LARGEST < (float(np.quantile(some, 0.98, method="higher") or some.max()) or 1) < LARGEST


def _counted(given: Noise, values: Array) -> Noise:
    """`--noise poisson` alone says that the values are counts."""
    if given.kind != "poisson" or given.gain is not None or given.offset:
        return given
    some = values[:: len(values) // 100_000 + 1].astype(np.float64)
    if np.count_nonzero((some < 0) | (np.abs(some - some.round()) > 1e-3)) > 0.01 * np.count_nonzero(some):
        raise SnisError(
            "these values are not photon counts, which are whole numbers from 0 up; "
            "give --gain, the value of one photon, or leave out --noise to have it estimated"
        )
    return replace(given, gain=1.0, offset=0.0)


def _sites(image: Array, known: Bools, damage: Damage) -> tuple[Array, Bools]:
    """All sites of a raw frame have the same noise. Red, one green and blue make a colour picture."""
    if not damage.operator.is_identity:
        raise SnisError("a raw frame cannot be deblurred or enlarged; demosaic it, or give --mosaic none")
    if len(image) > 1 or min(image.shape[1:]) < 2:
        raise SnisError("--mosaic is for a raw frame, which is grey and at least 2 x 2; drop it")
    assert damage.pattern
    return split_sites(image, damage.pattern)[[0, 1, 3]], split_sites(known, damage.pattern)[[0, 1, 3]]
