"""Other denoisers as whole commands: python -m benchmarks.peers NAME SIGMA INPUT OUTPUT_FOLDER"""

import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import tifffile

MODULES = {"bm3d": "bm3d", "OpenCV": "cv2", "FFDNet": "torch"}


def installed(name: str) -> bool:
    return find_spec(MODULES[name]) is not None


def denoise(name: str, noisy: np.ndarray, sigma: float) -> np.ndarray:
    """Each peer with the settings that its own documentation suggests for this sigma."""
    if name == "bm3d":
        import bm3d

        return (bm3d.bm3d_rgb if noisy.ndim == 3 else bm3d.bm3d)(noisy / 255, sigma / 255) * 255
    if name == "bm4d":
        import bm4d

        return bm4d.bm4d(np.moveaxis(noisy, 0, 2) / 255, sigma / 255).transpose(2, 0, 1) * 255
    import cv2

    return cv2.fastNlMeansDenoising(noisy.clip(0, 255).round().astype(np.uint8), h=sigma)


def anscombe(counts: np.ndarray) -> np.ndarray:
    """Photon counts, with their noise brought to a sigma of 1."""
    return 2 * np.sqrt(counts + 3 / 8)


def mean_counts(stabilised: np.ndarray) -> np.ndarray:
    """The unbiased inverse of `anscombe`: the rate at which its expectation is `stabilised`."""
    from scipy.stats import poisson

    rates = np.linspace(0, 1, 400) ** 2 * max(stabilised.max() ** 2 / 4 + 1, 1)
    counts = np.arange(int(2 * rates[-1]) + 30)
    return np.interp(stabilised, poisson.pmf(counts, rates[:, None]) @ anscombe(counts), rates)


def main(name: str, sigma: str, source: str, output: str) -> None:
    Path(output).mkdir(exist_ok=True)
    for path in sorted(Path(source).glob("*.tif")) or [Path(source)]:
        result = denoise(name, tifffile.imread(path), float(sigma))
        photometric = "rgb" if result.ndim == 3 and name != "bm4d" else "minisblack"
        tifffile.imwrite(Path(output, path.name), result.astype(np.float32), photometric=photometric)


if __name__ == "__main__":
    main(*sys.argv[1:])
