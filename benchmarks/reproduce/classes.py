"""The paper's class-specific experiments: digits, text and faces."""

from dataclasses import dataclass
from functools import partial

from benchmarks.reproduce.study import CONFIGS, Damage, Result, Study, joined, markdown, restorer, score
from snis_cli import RestoreSettings


@dataclass(frozen=True)
class Case:
    name: str
    damage: Damage
    published: float
    """The PSNR that the paper gives for its method."""


def _series(name: str, kind: str, published: dict[float, float]) -> list[Case]:
    return [Case(name, Damage(**{kind: level}), figure) for level, figure in published.items()]


# By the damage, as the table names it.
SERIES = (
    ("sigma 20/30/40/50", _series("mnist", "sigma", {20: 29.46, 30: 28.62, 40: 26.01, 50: 27.75})),
    ("sigma 20/30/40/50", _series("typed", "sigma", {20: 29.98, 30: 29.19, 40: 28.31, 50: 27.29})),
    ("peak 10/5/2/1", _series("gore", "peak", {10: 27.40, 5: 25.78, 2: 23.95, 1: 21.31})),
    ("peak 10/5/2/1", _series("typed", "peak", {10: 24.32, 5: 23.83, 2: 22.90, 1: 21.02})),
    ("50/20/10% kept", _series("gore", "keep", {0.5: 48.30, 0.2: 37.47, 0.1: 29.26})),
    ("50/20/10% kept", _series("mnist", "keep", {0.5: 26.33, 0.2: 22.22, 0.1: 17.20})),
    ("70% kept, sigma 15", [Case("gore", Damage(sigma=15, keep=0.7), 33.26)]),
    ("80% kept, peak 5", [Case("typed", Damage(peak=5, keep=0.8), 20.18)]),
)
CASES = [case for _, cases in SERIES for case in cases]
METHODS = ("paper", "default")


def run(study: Study, method: str) -> None:
    for case in CASES:
        study.measure((method, case.name, case.damage), partial(_score, study, case, method))


def _score(study: Study, case: Case, method: str) -> Result:
    if method == "paper":
        restore = restorer(study.paper_index(case.name), study.restore_settings(case.name))
    else:
        restore = restorer(study.default_index(case.name), RestoreSettings())
    return score(restore, study.tests(case.name), case.damage)


def tables(study: Study) -> dict[str, str]:
    def row(damage: str, cases: list[Case]) -> list[str]:
        cells = (joined(study.cell((method, case.name, case.damage)) for case in cases) for method in METHODS)
        return [f"{CONFIGS[cases[0].name]}, {damage}", joined(f"{it.published:.2f}" for it in cases), *cells]

    return {"classes": markdown(["Case", "Published", "`paper`", "Default"], [row(*each) for each in SERIES])}
