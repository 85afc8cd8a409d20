"""The built-in print, turned and as soft as a page, and paired with JPEGs like the page's."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from snis_cli.damage.compression import compressed
from snis_cli.damage.operator import Operator
from snis_cli.index.model import Atlas, Builtin, Index
from snis_cli.index.store import builtin_index
from snis_cli.prior.degraded import degraded_examples
from snis_cli.prior.warp import Geometry, moved


@lru_cache(maxsize=4)
def scanned(builtin: Builtin) -> Index:
    if builtin.jpeg:
        (quality, ink, paper), index = builtin.jpeg, scanned(replace(builtin, jpeg=None))
        levels = compressed(ink + (paper - ink) * index.atlas.values(), quality).round().clip(0, 255)
        pairs = Atlas(levels.astype(np.uint8), -ink / (paper - ink), 1 / (paper - ink), augmented=False)
        return replace(index, degraded=pairs, degraded_white=index.white, builtin=builtin)
    index = moved(builtin_index(builtin.name), Geometry(builtin.turns))
    if not builtin.softness:
        return replace(index, builtin=builtin) if builtin.turns else index
    softened = degraded_examples(index, Operator(builtin.softness), index.patch_sets[0].size)
    assert softened
    return replace(index, patch_sets=(softened,), builtin=builtin)
