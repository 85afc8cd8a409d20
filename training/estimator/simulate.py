"""Simulate noisy pictures, and store their features beside the truth about their noise.

python -m training.estimator.simulate PHOTOGRAPHS WORK --fonts FOLDER... [--shards FIRST LAST]
"""

import argparse
from functools import cache
from pathlib import Path

import cv2
import numpy as np
from threadpoolctl import threadpool_limits

from snis_cli.damage.colour import to_opponent
from snis_cli.damage.spectrum import DIRECTIONS, RINGS, polar_knots
from snis_cli.diagnosis.estimator.cells import WEIGHTS, cells_of
from snis_cli.diagnosis.estimator.features import features_of
from snis_cli.diagnosis.estimator.network import TRAITS
from training.estimator.pairs import draw_pair, with_defects
from training.estimator.scenes import F32, Scenes, blurred, pick

SHARD, CELLS = 2000, 64
SIDES = {24: 0.5, 40: 2, 56: 5, 88: 18, 120: 62, 184: 12}


@cache
def band_means(side):
    """(frequencies, knots): the means of a real Fourier transform's power round each knot of a `Polar`."""
    knots, weights = polar_knots(np.fft.fftfreq(side), np.fft.rfftfreq(side))
    matrix = np.zeros((knots[0].size, len(RINGS) * DIRECTIONS), F32)
    for knot, weight in zip(knots, weights, strict=True):
        matrix[np.arange(len(matrix)), knot.ravel()] += weight.ravel()
    matrix[0] = 0
    return matrix / (matrix.sum(axis=0) + 1e-9)


def spectra_of(error):
    """(3, knots), by opponent plane. White noise in independent channels has 1 everywhere."""
    side = error.shape[1]
    taper = np.minimum(np.hanning(side + 2)[1:-1] * 4, 1).astype(F32)
    planes = to_opponent(error - error.mean(axis=(1, 2), keepdims=True)).astype(F32) * np.outer(taper, taper)
    power = np.abs(np.fft.rfft2(planes)) ** 2 / (np.sum(planes**2) / len(planes) + 1e-20)
    return np.resize(power.reshape(len(planes), -1) @ band_means(side), (3, len(RINGS) * DIRECTIONS))


def shares_present(exposure):
    """E[error * observed] / E[error^2], in brightness and colour: 1 for added noise, 0 for lost detail."""
    error, observed = (
        to_opponent(np.moveaxis(each - blurred(each, 1.2), 2, 0))
        for each in (exposure.observed - exposure.clean, exposure.observed)
    )
    parts = [slice(1), slice(len(error) > 1, None)]
    return [
        np.clip(np.sum(error[at] * observed[at]) / (np.sum(error[at] ** 2) + 1e-9), 0, 1.2) for at in parts
    ]


def example(scenes):
    exposure, kind, sensor = draw_pair(scenes, pick(scenes.rng, SIDES))
    observed, known = with_defects(scenes.rng, exposure, kind)
    image = np.ascontiguousarray(np.moveaxis(observed, 2, 0))
    cells = cells_of(image, known, CELLS)
    if cells is None or not np.ptp(cells.values):
        return example(scenes)
    features = features_of(cells, image, known, exposure.step)
    error = np.moveaxis(exposure.observed - exposure.clean, 2, 0)
    variance = error**2 if exposure.variance is None else np.moveaxis(exposure.variance, 2, 0)
    variances = (variance.reshape(len(image), -1)[:, cells.pixels] * WEIGHTS).sum(axis=(2, 3))
    variances = variances / (cells.spread**2 * features.reference)
    # A burnt-out cell says nothing of the noise elsewhere.
    counted = (cells.values.min(axis=(0, 2, 3)) < cells.values.max()) | ("present" not in exposure.traits)
    rows = np.resize(np.arange(len(counted)), CELLS)
    closed = exposure.variance is not None
    flat = closed and {"white", "independent_channels"} <= exposure.traits
    return {
        "cells": features.cells[rows],
        "image": features.image,
        "positions": cells.positions[rows],
        "levels": cells.levels.mean(axis=0)[rows],
        "variances": np.log(np.resize(variances[:, rows], (3, CELLS)).T + features.floor),
        "floor": np.log(features.floor),
        "counted": counted[rows],
        "spectra": np.ones((3, len(RINGS) * DIRECTIONS)) if flat else spectra_of(error),
        "traits": [trait in exposure.traits for trait in TRAITS],
        "shares": [1, 1] if closed else shares_present(exposure),
        "name": f"{sensor}{' in JPEG' * (not closed and 'stationary' not in exposure.traits)}, {kind}",
    }


def source_options(description):
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("photographs", type=Path, help="a folder of clean PNG files")
    parser.add_argument("work", type=Path)
    parser.add_argument("--fonts", type=Path, nargs="+", required=True, help="folders of TrueType fonts")
    return parser


def scenes_for(args, seed):
    cv2.setNumThreads(0)
    threadpool_limits(1)
    fonts = sorted(path for folder in args.fonts for path in folder.glob("*.ttf"))
    return Scenes(args.photographs, fonts, np.random.default_rng(seed))


def main():
    parser = source_options(__doc__)
    parser.add_argument("--shards", type=int, nargs=2, default=(0, 194), help=f"of {SHARD} pictures each")
    args = parser.parse_args()
    args.work.mkdir(parents=True, exist_ok=True)
    for shard in range(args.shards[0], args.shards[1] + 1):
        scenes = scenes_for(args, shard)
        examples = [example(scenes) for _ in range(SHARD)]
        columns = {
            name: np.array([each[name] for each in examples], str if name == "name" else np.float16)
            for name in examples[0]
        }
        np.savez(args.work / f"partial-{shard}.npz", **columns)
        (args.work / f"partial-{shard}.npz").rename(args.work / f"shard-{shard:03}.npz")


if __name__ == "__main__":
    main()
