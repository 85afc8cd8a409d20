"""Which scenes meet which sensors, and how often: the estimator's prior."""

from dataclasses import replace

import numpy as np

from snis_cli.diagnosis.estimator.jpeg import LUMA
from training.estimator import sensors
from training.estimator.scenes import F32, blurred, log_uniform, pick, undulation

# In pixels. The margin is cut off unevenly, so that JPEG's blocks lie anywhere.
MARGIN = 8
# The weight of crowded fields of spots, beside the other scenes' 100 or more.
SPOTS = 8


def draw_pair(scenes, side):
    """An `Exposure` of this side, and the names of its scene and its sensor."""
    rng = scenes.rng
    sensor = pick(
        rng,
        {"gaussian": 22, "faint": 12, "grainy": 20, "photons": 15, "speckle": 1.5, "enlarged": 4}
        | {"developed": 6, "camera": 12, "noiseless": 8, "jpeg": 5, "raw": 5},
    )
    kinds = {"photograph": 36, "texture": 18, "soft": 8, "print": 13, "ridges": 9, "specimen": 6, "shapes": 6}
    kinds |= {
        "camera": {"soft": 120},
        "developed": {"soft": 70},
        "faint": {"texture": 60, "ridges": 16},
        "gaussian": {"print": 40, "ridges": 14},
        "grainy": {"ridges": 36, "texture": 24, "print": 22},
        "photons": {"specimen": 50, "print": 28},
        "noiseless": {"texture": 35, "halftone": 5, "shapes": 20, "print": 20},
        "jpeg": {"photograph": 60},
        "raw": {"photograph": 70, "texture": 30},
    }.get(sensor, {})
    kind = pick(rng, kinds | {"spots": SPOTS})
    clean = scenes.varied(getattr(scenes, kind)((side + MARGIN) * (2 if sensor == "raw" else 1)))
    colour = sensor in ("developed", "camera", "raw") or rng.random() < (
        0.42 if kind in ("photograph", "texture", "soft") else 0.15
    )
    stained = False
    if not colour:
        clean = (clean @ LUMA)[..., None].clip(0, 1)
    elif stained := sensor == "gaussian" and rng.random() < 0.25:  # Channels that show different things.
        clean = np.dstack([np.rot90(clean[..., c], c) for c in range(3)])
    if sensor in ("gaussian", "photons") and rng.random() < 0.1:
        clean = blurred(clean, rng.uniform(0.8, 2.5))
    if sensor == "faint":
        exposure = sensors.gaussian(rng, clean, log_uniform(rng, 1.5, 9) / 255, correlated=0.04)
    elif stained:
        exposure = sensors.gaussian(rng, clean, unequal=0.7)
    elif sensor == "photons" and kind == "specimen" and rng.random() < 0.5:
        exposure = sensors.photons(rng, clean, log_uniform(rng, 100, 10_000), log_uniform(rng, 0.5, 6))
    else:
        exposure = getattr(sensors, "noiseless" if sensor == "jpeg" else sensor)(rng, clean)
    exposure = _stored(rng, exposure, sensor, kind)
    top, left = rng.integers(MARGIN, size=2)
    arrays = {name: getattr(exposure, name) for name in ("clean", "observed", "variance")}
    cut = {
        name: each[top : top + side, left : left + side] for name, each in arrays.items() if each is not None
    }
    return replace(exposure, **cut), kind, sensor


def _stored(rng, exposure, sensor, kind):
    """In floats, in 8 bits, or as a JPEG."""
    in_floats = {
        "gaussian": 0.45,
        "grainy": 0.45,
        "faint": 0.25,
        "photons": 0.65,
        "speckle": 0.7,
        "noiseless": 0.15,
        "raw": 1,
    }
    if rng.random() < in_floats.get(sensor, 0.03 * (sensor != "jpeg")):
        return exposure
    exposure = sensors.in_bytes(exposure)
    chance = {"jpeg": 1, "camera": 0.85, "faint": 0.35, "gaussian": 0.3, "photons": 0.05, "noiseless": 0}
    if rng.random() < chance.get(sensor, 0.15):
        qualities = {"jpeg": (12, 95), "camera": (78, 99)}.get(sensor, (60, 98))
        exposure = sensors.compressed(rng, exposure, rng.uniform(*qualities))
    if sensor in ("camera", "developed") and rng.random() < 0.06:
        clean, observed = ((each @ LUMA)[..., None] for each in (exposure.clean, exposure.observed))
        exposure = sensors.in_bytes(replace(exposure, clean=clean, observed=observed))
    return exposure


def with_defects(rng, exposure, kind):
    """The image with stuck pixels or a burnt-out part, neither of which is noise; and its known pixels."""
    observed = exposure.observed.copy()
    side = len(observed)
    if rng.random() < 0.04:
        stuck = rng.random((side, side)) < log_uniform(rng, 3e-4, 0.012)
        observed[stuck] = rng.choice([0, 1 if exposure.step else log_uniform(rng, 1, 100)], (stuck.sum(), 1))
    if rng.random() < 0.03:
        observed[undulation(rng, side)[..., 0] > rng.uniform(0, 1)] = F32(observed.max())
    known = np.ones((side, side), bool)
    if (
        rng.random()
        < (0.22 if kind in ("print", "shapes") else 0.07) * (1 if "present" in exposure.traits else 2)
        and "white" in exposure.traits
    ):
        known = rng.random((side, side)) < pick(rng, {rng.uniform(0.08, 0.85): 4, rng.uniform(0.85, 1): 1})
    elif rng.random() < 0.015:
        known = rng.random((side, side)) < rng.uniform(0.88, 1)
    return observed, known
