"""PSNR of central pixels against the number of examples processed.

Loose patches are not an image, so this calls the engines and not `snis_cli.restore`.
"""

from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.pictures import psnr
from benchmarks.reproduce import mcnlm
from benchmarks.reproduce.study import WHITE, Result, Study, markdown, read
from snis_cli import Noise
from snis_cli.engine.posterior import Observed
from snis_cli.engine.snis.baselines import Exact, Uniform
from snis_cli.engine.snis.sampler import Budget, Sampler

SIGMA = 18 / WHITE
# A stage is 3,000 examples, of which 60% are probes.
BUDGET = Budget(probes=1800, samples=1200, iterations=20)
STAGES = (1, 2, 4, 7, 10, 15, 20)
COUNTS = [stage * (BUDGET.probes + BUDGET.samples) for stage in STAGES]
METHODS = {"uniform": "Uniform", "mcnlm": "Monte Carlo NLM", "paper": "SNIS", "exact": "Exact"}


def run(study: Study) -> None:
    for method in METHODS:
        study.measure(("curve", method), partial(_score, study, method))


def _clean_patches(study: Study, size: int, rng: np.random.Generator) -> np.ndarray:
    pictures = [read(path)[0] for path in study.files("photos", "test")]
    patches = []
    for number in range(study.patches):
        picture = pictures[number % len(pictures)]
        top, left = (rng.integers(length - size + 1) for length in picture.shape)
        patches.append(picture[top : top + size, left : left + size].ravel())
    return np.array(patches)


def _score(study: Study, method: str) -> Result:
    patch_set, noise, rng = (
        study.paper_index("photos").patch_sets[0],
        Noise(sigma=SIGMA),
        np.random.default_rng(0),
    )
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


def _curves(study: Study) -> dict[str, list[float]]:
    results = {label: study.result(("curve", method)) for method, label in METHODS.items()}
    return {label: result["psnr"] for label, result in results.items() if result}


def tables(study: Study) -> dict[str, str]:
    cells = {label: [f"{value:.2f}" for value in curve] for label, curve in _curves(study).items()}
    rows = [[label, *cells.get(label, ["-"] * len(COUNTS))] for label in METHODS.values()]
    return {"curve": markdown(["Examples", *(f"{count:,}" for count in COUNTS)], rows)}


def draw(study: Study, path: Path) -> None:
    if len(curves := _curves(study)) < len(METHODS):
        return
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for label, curve in curves.items():
        axes.plot(COUNTS, curve, "k--" if label == METHODS["exact"] else "o-", label=label, markersize=4)
    axes.set(xlabel="Examples processed for each patch", ylabel="PSNR of the central pixels (dB)")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=100)
