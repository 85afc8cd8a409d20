"""Settle all that the flags leave open about what happened to an image."""

from dataclasses import replace

import numpy as np

from snis_cli.arrays import Array, Bools
from snis_cli.bayer.sites import green_lattice
from snis_cli.damage.clipping import clipped_ends
from snis_cli.damage.defects import equal_to, padded_with
from snis_cli.damage.model import Damage
from snis_cli.damage.noise import Noise
from snis_cli.diagnosis.calibrate import calibrate, fits_under
from snis_cli.diagnosis.examples import paper_level
from snis_cli.diagnosis.light import find_light
from snis_cli.diagnosis.signs import find_padding, looks_like_mosaic, looks_speckled
from snis_cli.errors import SnisError
from snis_cli.index.model import Index

MOSAIC = "this looks like a colour camera's raw frame; if it is, give --mosaic with its pattern, such as RGGB"
SPECKS = (
    "it has many specks, which were kept; "
    "--despeckle removes stuck pixels and dust, but also stars and the dots of small print"
)


def diagnose(image: Array, known: Bools, index: Index, given: Damage, as_seen: Index | None = None) -> Damage:
    """`given`, completed. `image` is (channels, rows, columns) in its own type and units, as `known` is.

    `as_seen` holds the examples as the image would show them, if that differs from `index`.
    """
    known, padding = within_picture(image, known, given.nodata)
    grey = len(image) > 1 and all((each[1:] == each[:1]).all() for each in (known, np.where(known, image, 0)))
    varied = tuple(channel for channel, plane in enumerate(image) if _varies(plane[known[channel]]))
    damage = replace(
        given, channels=(0,) if grey else varied or tuple(range(len(image))), grey=grey, padding=padding
    )
    image, known = image[list(damage.channels)], known[list(damage.channels)]
    hints = (MOSAIC,) * (given.mosaic is None and len(image) == 1 and looks_like_mosaic(image[0], known[0]))
    if damage.pattern:
        if not given.operator.is_identity:
            raise SnisError(
                "a raw frame cannot be deblurred or enlarged; demosaic it first, or give --mosaic none"
            )
        if len(image) > 1 or min(image.shape[1:]) < 2:
            raise SnisError("--mosaic is for a raw frame, which is grey and at least 2 x 2; drop it")
        noise, warnings = _of_sensor(image[0], known[0], damage.pattern, given.noise, index)
        return replace(damage, noise=noise, warnings=warnings)
    paper = paper_level(index.patch_sets[0])
    if (paper or 0) > 0.5 and index.patch_sets[0].redundant and index.degraded is None:
        with np.errstate(invalid="ignore", over="ignore"):
            damage = replace(damage, illumination=find_light(image.mean(axis=0), known.min(axis=0)))

    index = as_seen or index
    pixels, seen = (each[0] if len(each) == 1 else np.moveaxis(each, 0, 2) for each in (image, known))
    noise, warnings = calibrate(pixels, seen, given.noise, index, damage.illumination)
    if damage.illumination and not fits_under(damage.illumination, pixels, seen, noise, index):
        damage, (noise, warnings) = (
            replace(damage, illumination=None),
            calibrate(pixels, seen, given.noise, index, None),
        )
    if noise.kind == "none":  # Then a constant area is as much of the picture as any other.
        damage = replace(damage, padding=None)
    # An image that is to be enlarged has details of one pixel.
    if not given.despeckle and given.operator.factor == 1 and looks_speckled(image, known, noise):
        hints += (SPECKS,)
    # Unclipping is exact for paper. Elsewhere it must not add light to photon counts, which are measured;
    # and a camera clips before it smooths, which leaves no pile to move.
    as_recorded = given.likelihood or noise.spectrum or (noise.kind == "poisson" and paper is None)
    clipped = (None, None) if as_recorded else clipped_ends(image[known])
    return replace(damage, noise=noise, clipped=clipped, warnings=warnings + hints)


def within_picture(image: Array, known: Bools, nodata: float | None) -> tuple[Bools, float | None]:
    """The known pixels that are neither `nodata` nor padding; and the padding's value."""
    if nodata is not None and (inside := known & ~equal_to(image, nodata)).any(axis=(1, 2)).all():
        known = inside
    padding = find_padding(image, known)
    return known if padding is None else known & ~padded_with(image, padding), padding


def _of_sensor(
    frame: Array, known: Bools, pattern: str, given: Noise, index: Index
) -> tuple[Noise, tuple[str, ...]]:
    """All sites of a raw frame have the same noise. The green ones lie closest, and show it best."""
    plain = (
        replace(given, field=given.field or ((1,),), spectrum=given.spectrum or ((1,),))
        if given.kind != "none"
        else given
    )
    noise, warnings = calibrate(
        green_lattice(frame, pattern), green_lattice(known, pattern), plain, index, None
    )
    return replace(noise, field=given.field, spectrum=given.spectrum), warnings


def _varies(values: Array) -> bool:
    return bool((values != values[:1]).any())
