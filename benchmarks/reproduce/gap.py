"""Why the sampler falls short of the published digit and text figures: one change at a time."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from PIL import Image

from benchmarks.pictures import centre
from benchmarks.reproduce.generic import references
from benchmarks.reproduce.readings import Reading
from benchmarks.reproduce.study import CONFIGS, Damage, Result, Study, joined, markdown, restorer, score
from snis_cli import RestoreSettings

SETS = ("mnist", "typed")
DAMAGE = Damage(sigma=20)
CROP = 64


@dataclass(frozen=True)
class Trial:
    """How a trial differs from `--method paper` with the paper's settings."""

    reading: Reading | None = None
    index: dict[str, Any] = field(default_factory=dict)
    restore: Callable[[RestoreSettings], RestoreSettings] = lambda settings: settings
    zoom: int = 1
    """Examples and test images alike are enlarged this many times."""


def _times(probes: int, samples: int) -> Trial:
    return Trial(restore=lambda it: replace(it, probes=probes * it.probes, samples=samples * it.samples))


TRIALS = {
    "`--method paper`": Trial(),
    "Reading: last draws only": Trial(Reading()),
    "Reading: all draws, no probes": Trial(Reading(pooled=True)),
    "Clustering: none (`uniform`)": Trial(restore=lambda it: references(it)["uniform"]),
    "Clustering: k-means": Trial(index={"clustering": "kmeans"}),
    "Clustering: 300 clusters": Trial(index={"clusters": 300}),
    "Clustering: 1,000 k-means clusters": Trial(index={"clusters": 1000, "clustering": "kmeans"}),
    "Budget: stride 1": Trial(restore=lambda it: replace(it, stride=1)),
    "Budget: 10 M": _times(10, 1),
    "Budget: 10 N": _times(1, 10),
    "Budget: every example (`exact`)": Trial(restore=lambda it: references(it)["exact"]),
    "Data: twice the size": Trial(zoom=2),
}


def run(study: Study) -> None:
    for name in SETS:
        for label, trial in TRIALS.items():
            study.measure(("gap", name, label), partial(_score, study, name, trial))


def enlarged(image: np.ndarray, zoom: int) -> np.ndarray:
    size = (image.shape[1] * zoom, image.shape[0] * zoom)
    return np.asarray(Image.fromarray(image).resize(size, Image.Resampling.BICUBIC))


def _score(study: Study, name: str, trial: Trial) -> Result:
    if trial.index or trial.zoom > 1:
        label = "-".join(map(str, [name, *trial.index.values(), f"x{trial.zoom}"]))
        clean = (enlarged(image, trial.zoom) for image in study.clean(name))
        index = study.index(label, clean, replace(study.index_settings(name), **trial.index))
    else:
        index = study.paper_index(name)
    settings = trial.restore(study.restore_settings(name))
    restore = trial.reading.restorer(index, settings) if trial.reading else restorer(index, settings)
    return score(restore, [centre(enlarged(image, trial.zoom), CROP) for image in study.tests(name)], DAMAGE)


def tables(study: Study) -> dict[str, str]:
    rows = [[label, joined(study.cell(("gap", name, label)) for name in SETS)] for label in TRIALS]
    return {"gap": markdown(["Change", joined(CONFIGS[name] for name in SETS)], rows)}
