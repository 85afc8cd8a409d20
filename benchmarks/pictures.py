"""Reading and scoring 8-bit pictures, for every benchmark."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from snis_cli.imagefile import looks_like_image, open_image


def planes(path: Path) -> Iterator[np.ndarray]:
    with open_image(path) as image:
        yield from image.planes()


def pictures(folder: Path) -> Iterator[np.ndarray]:
    """Every plane of every image in `folder`, in name order."""
    return (plane for path in sorted(folder.iterdir()) if looks_like_image(path) for plane in planes(path))


def centre(picture: np.ndarray, side: int) -> np.ndarray:
    top, left = (max(length - side, 0) // 2 for length in picture.shape[:2])
    return picture[top : top + side, left : left + side]


def psnr(restored: np.ndarray, clean: np.ndarray) -> float:
    error = np.mean((restored.clip(0, 255).astype(float) - clean) ** 2)
    return float(10 * np.log10(255**2 / max(error, 1e-10)))
