"""What it costs, in dB, to leave the noise flags out.

    python -m benchmarks.blind FOLDER [--index INDEX.h5] [--crop SIDE]

FOLDER holds 8-bit images: examples in `clean/` and other pictures in `test/`. Each test
picture is degraded in several ways, and restored once told the noise and once blind.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.pictures import centre, pictures, psnr
from snis_cli import Index, Noise, build_index, open_index, restore
from snis_cli.arrays import Array

# The noise, and whether the result is clipped and rounded as in an 8-bit file.
CASES = {
    "sigma 3": (Noise(sigma=3), False),
    "sigma 12, clipped": (Noise(sigma=12), True),
    "sigma 40, clipped": (Noise(sigma=40), True),
    "sigma 70": (Noise(sigma=70), False),
    "peak 2": (Noise("poisson", peak=2), False),
    "peak 20": (Noise("poisson", peak=20), False),
    "peak 200": (Noise("poisson", peak=200), False),
    "gain 2, sigma 8": (Noise(gain=2, sigma=8), False),
    "correlated": (Noise(sigma=15, correlation_x=(0.4,), correlation_y=(0.4,)), False),
}


def told_and_blind(clean: Array, index: Index, noise: Noise, clipped: bool, seed: int) -> list[float]:
    noisy = noise.simulate(clean, np.random.default_rng(seed))
    if clipped:
        noisy = noisy.clip(0, 255).round().astype(np.uint8)
    peak = noise.peak or 255
    scores = []
    for flags in (replace(noise, peak=peak), Noise()):
        restored = restore(noisy, index, flags, uncertainty=False, jobs=1).image * (255 / peak)
        scores.append(psnr(restored, clean))
    return scores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--index", type=Path, help="use this index, and not FOLDER/clean")
    parser.add_argument("--crop", type=int, default=256, help="side of the middle part of each picture")
    args = parser.parse_args()

    index = open_index(args.index) if args.index else build_index(pictures(args.folder / "clean"))
    tests = [centre(picture, args.crop) for picture in pictures(args.folder / "test")]
    costs = []
    print(f"{'noise':20}{'told':>8}{'blind':>8}{'cost':>8}")
    for name, case in CASES.items():
        scores = [told_and_blind(clean, index, *case, seed) for seed, clean in enumerate(tests)]
        told, blind = np.mean(scores, axis=0)
        costs.append(told - blind)
        print(f"{name:20}{told:8.2f}{blind:8.2f}{told - blind:8.2f}", flush=True)
    print(f"{'mean':36}{np.mean(costs):8.2f}")


if __name__ == "__main__":
    main()
