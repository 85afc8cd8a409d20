"""Uniform sampling, the paper's sampler and the exact estimate, on an index of photographs."""

from dataclasses import dataclass
from functools import partial

from benchmarks.pictures import centre
from benchmarks.reproduce.study import Damage, Result, Study, joined, markdown, read, restorer, score
from snis_cli import RestoreSettings

METHODS = ("uniform", "paper", "exact")


@dataclass(frozen=True)
class Case:
    label: str
    stem: str | None
    """The picture's name in Set12; where there is none such, all the pictures serve."""
    crop: int
    """The exact estimate weighs every example for every patch, so only the middle is restored."""
    damage: Damage
    published: str = ""
    """The PSNR of each of `METHODS`."""


CASES = (
    Case("Cameraman", "01", 96, Damage(sigma=30), "23.08/24.16/24.78"),
    Case("Barbara", "09", 96, Damage(peak=10), "24.63/25.16/25.35"),
    Case("All", None, 41, Damage(sigma=30)),
    Case("All", None, 41, Damage(peak=10)),
)


def run(study: Study, methods: tuple[str, ...] = METHODS) -> None:
    for case in CASES:
        for method in methods:
            study.measure(("generic", method, case.label, case.damage), partial(_score, study, case, method))


def references(paper: RestoreSettings) -> dict[str, RestoreSettings]:
    """Each of `METHODS`; `uniform` evaluates as many likelihoods as `paper`."""
    total = paper.iterations * (paper.probes + paper.samples)
    return {
        "uniform": RestoreSettings(method="uniform", stride=paper.stride, samples=total),
        "paper": paper,
        "exact": RestoreSettings(method="exact", stride=paper.stride),
    }


def _score(study: Study, case: Case, method: str) -> Result:
    files = study.files("photos", "test")
    chosen = [path for path in files if path.stem == case.stem] or files
    if method == "default":
        restore = restorer(study.default_index("photos"), RestoreSettings())
    else:
        restore = restorer(study.paper_index("photos"), references(study.restore_settings("photos"))[method])
    return score(restore, [centre(read(path)[0], case.crop) for path in chosen], case.damage)


def tables(study: Study) -> dict[str, str]:
    def row(case: Case) -> list[str]:
        cells = (
            joined(study.cell(("generic", method, case.label, case.damage), entry) for method in methods)
            for methods in (METHODS, ("default",))
            for entry in ("psnr", "seconds")
        )
        return [f"{case.label}, {case.damage}", case.published, *cells]

    header = ["Case", "Published", "Ours", "Seconds", "Default", "Seconds"]
    return {"generic": markdown(header, [row(case) for case in CASES])}
