"""Make the built-in index from scikit-image's CC0 and public-domain photographs.

python -m training.builtin_index
"""

import numpy as np
from skimage import data

from snis_cli import IndexSettings, build_index
from snis_cli.ahead import builtin_path
from snis_cli.index.store import save_index

PHOTOGRAPHS = (
    "astronaut",
    "brick",
    "camera",
    "cell",
    "chelsea",
    "coffee",
    "grass",
    "gravel",
    "rocket",
    "text",
)
MAX_BYTES = 8_000_000


def grey(name: str) -> np.ndarray:
    picture = getattr(data, name)()
    return picture if picture.ndim == 2 else picture.mean(axis=2).round().astype(np.uint8)


def main() -> None:
    settings = IndexSettings(clusters=60, max_patches=60_000, augment=True)
    save_index(build_index(map(grey, PHOTOGRAPHS), settings), builtin_path())
    size = builtin_path().stat().st_size
    if size > MAX_BYTES:
        raise SystemExit(f"the index has {size} bytes, over the {MAX_BYTES} allowed")
    print(f"{builtin_path()}: {size} bytes")


if __name__ == "__main__":
    main()
