"""PSNR, and how often the uncertainty covers the error, with the noise told.

    python -m benchmarks.quality FOLDER [--index INDEX.h5] [--sigma S | --peak P] [--keep FRACTION]

FOLDER holds 8-bit images: examples in `clean/` and other pictures in `test/`.
"""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.pictures import pictures, psnr
from benchmarks.reproduce.study import Damage
from snis_cli import build_index, open_index, restore


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--index", type=Path, help="use this index, and not FOLDER/clean")
    level = parser.add_mutually_exclusive_group()
    level.add_argument("--sigma", type=float, help="Gaussian noise")
    level.add_argument("--peak", type=float, help="Poisson noise with this many photons at white")
    parser.add_argument("--keep", type=float, help="the share of pixels that are known")
    options = parser.parse_args()

    index = open_index(options.index) if options.index else build_index(pictures(options.folder / "clean"))
    damage, peak, rows = Damage(options.sigma, options.peak, options.keep), options.peak or 255, []
    for seed, clean in enumerate(pictures(options.folder / "test")):
        noisy, missing = damage.apply(clean, seed)
        result = restore(noisy, index, damage.noise, mask=missing)
        covered = np.abs(result.image - clean * (peak / 255)) <= 1.96 * result.uncertainty
        rows.append((psnr(result.image * (255 / peak), clean), covered.mean()))
    print("{:.2f} dB; 1.96 standard deviations cover {:.1%} of the errors".format(*np.mean(rows, axis=0)))


if __name__ == "__main__":
    main()
