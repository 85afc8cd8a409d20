"""PSNR of central pixels against the number of examples processed.

Loose patches are not an image, so this calls the engines and not `snis_cli.restore`.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.pictures import psnr
from benchmarks.reproduce import mcnlm
from benchmarks.reproduce.study import WHITE, Result, Study, joined, markdown, read
from snis_cli import Noise
from snis_cli.engine.posterior import Observed
from snis_cli.engine.snis.baselines import Exact, Uniform
from snis_cli.engine.snis.sampler import Budget, Sampler
from snis_cli.index.model import PatchSet

SIGMA = 18 / WHITE
# Pixels a side. Which sampler leads depends on it.
SIZES = (5, 9)
# A stage is 3,000 examples, of which 60% are probes.
BUDGET = Budget(probes=1800, samples=1200, iterations=20)
STAGES, TABULATED = (1, 2, 4, 7, 10, 15, 20), (1, 4, 20)
COUNTS = [stage * (BUDGET.probes + BUDGET.samples) for stage in STAGES]
METHODS = {"uniform": "Uniform", "mcnlm": "Monte Carlo NLM", "paper": "SNIS", "exact": "Exact"}


def run(study: Study) -> None:
    for size in SIZES:
        for method in METHODS:
            study.measure(("curve", size, method), partial(_score, study, size, method))


def _patch_set(study: Study, size: int) -> PatchSet:
    settings = study.index_settings("photos")
    if settings.patch_sizes == (size,):
        return study.paper_index("photos").patch_sets[0]
    settings = replace(settings, patch_sizes=(size,))
    return study.index(f"photos-paper-{size}", study.clean("photos"), settings).patch_sets[0]


def _clean_patches(study: Study, size: int, rng: np.random.Generator) -> np.ndarray:
    pictures = [read(path)[0] for path in study.files("photos", "test")]
    patches = []
    for number in range(study.patches):
        picture = pictures[number % len(pictures)]
        top, left = (rng.integers(length - size + 1) for length in picture.shape)
        patches.append(picture[top : top + size, left : left + size].ravel())
    return np.array(patches)


def _score(study: Study, size: int, method: str) -> Result:
    patch_set, noise, rng = _patch_set(study, size), Noise(sigma=SIGMA), np.random.default_rng(0)
    clean = _clean_patches(study, patch_set.size, rng)
    observed = Observed((clean / WHITE + rng.normal(0, SIGMA, clean.shape)).astype(np.float32))
    centre = patch_set.size // 2 * (patch_set.size + 1)
    if method == "mcnlm":
        estimates = mcnlm.central_pixels(patch_set, observed.patches, SIGMA, COUNTS)
    elif method == "uniform":
        estimates = [Uniform(patch_set, noise, count, seed=0)(observed).means[:, centre] for count in COUNTS]
    elif method == "paper":
        stages = Sampler(patch_set, noise, BUDGET, central=True, seed=0).alternations(observed)
        estimates = [found.means[:, centre] for stage, found in enumerate(stages, 1) if stage in STAGES]
    else:
        estimates = [Exact(patch_set, noise)(observed).means[:, centre]] * len(COUNTS)
    return {"psnr": [psnr(estimate * WHITE, clean[:, centre]) for estimate in estimates]}


def _curves(study: Study, size: int) -> dict[str, list[float]]:
    results = {label: study.result(("curve", size, method)) for method, label in METHODS.items()}
    return {label: result["psnr"] for label, result in results.items() if result}


def tables(study: Study) -> dict[str, str]:
    def cell(size: int, label: str) -> str:
        curve = _curves(study, size).get(label)
        return joined(f"{curve[STAGES.index(stage)]:.2f}" for stage in TABULATED) if curve else "-"

    counts = joined(f"{COUNTS[STAGES.index(stage)]:,}" for stage in TABULATED)
    rows = [[label, *(cell(size, label) for size in SIZES)] for label in METHODS.values()]
    return {"curve": markdown([f"{counts} examples", *(f"{size}x{size}" for size in SIZES)], rows)}


def draw(study: Study, path: Path) -> None:
    curves = {size: _curves(study, size) for size in SIZES}
    if any(len(each) < len(METHODS) for each in curves.values()):
        return
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    panels = figure.subplots(1, len(SIZES), sharey=True)
    for axes, size in zip(panels, SIZES, strict=True):
        for label, curve in curves[size].items():
            axes.plot(COUNTS, curve, "k--" if label == METHODS["exact"] else "o-", label=label, markersize=4)
        axes.set(title=f"{size} x {size} patches", xlabel="Examples processed for each patch")
        axes.grid(alpha=0.3)
    panels[0].set(ylabel="PSNR of the central pixels (dB)")
    panels[0].legend(loc="lower right")
    figure.savefig(path, dpi=100)
