"""Small pictures, the indexes made from them, and how far apart two pictures are."""

from functools import cache

import numpy as np
from skimage import data

from snis_cli import IndexSettings, RestoreSettings, build_index
from snis_cli.batch.jobs.textpage import text_page
from snis_cli.restoration.pipeline import prepare

PAGE = text_page(20, (96, 96))
PHOTO = data.coins()[90:218, 20:148]
# The three channels share their detail and differ in tint, as those of a photograph do.
COLOUR = (PHOTO[:64, :64, None] * np.linspace([1.0, 0.8, 0.5], [0.6, 0.9, 1.0], 64)).round().astype(np.uint8)
for picture in (PAGE, PHOTO, COLOUR):
    picture.flags.writeable = False


@cache
def text_index():
    pages = [text_page(seed, (128, 128)) for seed in range(8)]
    return build_index(pages, IndexSettings(patch_sizes=(8, 12), clusters=40), jobs=1)


def restored_by(executor, image, index, noise, mask=None, settings=RestoreSettings()):  # noqa: B008
    """The one block of a small image, with a say in how its work is cut up."""
    ((block,),) = prepare(image, index, noise, mask=mask, settings=settings).restore_blocks(
        [image], [mask], index, executor
    )
    return block


def grain(seed, shape=(40, 40)):
    return np.random.default_rng(seed).integers(0, 256, shape, np.uint8)


def noisy(clean, sigma, seed=1):
    return clean + np.random.default_rng(seed).normal(0, sigma, np.shape(clean))


def holes(shape, share, seed=2):
    return np.random.default_rng(seed).random(shape) < share


def rms(found, truth=0):
    return float(np.sqrt(np.mean((np.asarray(found, np.float64) - truth) ** 2)))


def windows(image, size):
    return np.lib.stride_tricks.sliding_window_view(image, (size, size)).reshape(-1, size * size)
