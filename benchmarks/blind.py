"""What it costs, in dB, to leave the noise flags out.

    python -m benchmarks.blind FOLDER [--index INDEX.h5] [--crop SIDE] [--random N] [--seed S]

FOLDER holds 8-bit images: pictures in `test/`, and examples in `clean/` or else none. Each picture is
degraded by fixed noises and by random ones from the whole model, and restored once told the noise and
once blind.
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


def random_noise(rng: np.random.Generator, colour: bool) -> tuple[str, Noise]:
    """A curve, a field and a spectrum, each there half of the time."""
    sigma = round(float(np.exp(rng.uniform(np.log(6), np.log(35)))))
    name, parts = f"sigma {sigma}", {}
    if rng.random() < 0.5:
        power, levels = rng.choice([-0.35, 0.3, 0.5]), np.linspace(0, 255, 9)
        parts["curve"] = levels, ((levels + 25) / 140) ** power
        name += ", rising" if power > 0 else ", falling"
    if rng.random() < 0.5:
        centre, (rows, columns) = rng.uniform(0.2, 0.8, 2), np.indices((9, 9)) / 8
        field = 1 + rng.uniform(1.5, 4) * ((rows - centre[0]) ** 2 + (columns - centre[1]) ** 2)
        parts["field"] = field / np.sqrt(np.mean(field**2))
        name += ", uneven"
    if rng.random() < 0.5:
        corner, order, floor = rng.uniform(0.16, 0.4), rng.uniform(4, 7), rng.uniform(0.005, 0.1)
        parts["spectrum"] = [(1, corner, corner, order, floor)]
        if colour and rng.random() < 0.5:
            parts["spectrum"].append((0.6, corner / 2, corner / 2, order, floor / 4))
        name += f", corner {corner:.2f}"
    return name, Noise(sigma=sigma, **parts)


def told_and_blind(clean: Array, index: Index | None, noise: Noise, clipped: bool, seed: int) -> list[float]:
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
    parser.add_argument("--random", type=int, default=12, help="how many random noises")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()

    examples = args.folder / "clean"
    index = (
        open_index(args.index)
        if args.index
        else build_index(pictures(examples))
        if examples.is_dir()
        else None
    )
    tests = [centre(picture, args.crop) for picture in pictures(args.folder / "test")]
    rng = np.random.default_rng(args.seed)
    drawn = [random_noise(rng, tests[0].ndim == 3) for _ in range(args.random)]
    costs = []
    print(f"{'noise':42}{'told':>8}{'blind':>8}{'cost':>8}{'worst picture':>15}")
    for name, case in [*CASES.items(), *((name, (noise, False)) for name, noise in drawn)]:
        scores = [told_and_blind(clean, index, *case, seed) for seed, clean in enumerate(tests)]
        told, blind = np.mean(scores, axis=0)
        costs.append((told - blind, max(one - other for one, other in scores)))
        print(f"{name:42}{told:8.2f}{blind:8.2f}{costs[-1][0]:8.2f}{costs[-1][1]:15.2f}", flush=True)
    for name, (cost, worst) in {"mean": np.mean(costs, axis=0), "worst": np.max(costs, axis=0)}.items():
        print(f"{name:58}{cost:8.2f}{worst:15.2f}")


if __name__ == "__main__":
    main()
