"""The paper's class-specific experiments: digits, text and faces."""

from dataclasses import dataclass
from functools import partial

from benchmarks.reproduce.study import CONFIGS, Damage, Result, Study, markdown, restorer, score
from snis_cli import RestoreSettings


@dataclass(frozen=True)
class Case:
    name: str
    damage: Damage
    published: float
    """The PSNR that the paper gives for its method."""


def _series(name: str, kind: str, published: dict[float, float]) -> list[Case]:
    return [Case(name, Damage(**{kind: level}), figure) for level, figure in published.items()]


TABLES = {
    "gaussian": _series("mnist", "sigma", {20: 29.46, 30: 28.62, 40: 26.01, 50: 27.75})
    + _series("typed", "sigma", {20: 29.98, 30: 29.19, 40: 28.31, 50: 27.29}),
    "poisson": _series("gore", "peak", {10: 27.40, 5: 25.78, 2: 23.95, 1: 21.31})
    + _series("typed", "peak", {10: 24.32, 5: 23.83, 2: 22.90, 1: 21.02}),
    "inpainting": _series("gore", "keep", {0.5: 48.30, 0.2: 37.47, 0.1: 29.26})
    + _series("mnist", "keep", {0.5: 26.33, 0.2: 22.22, 0.1: 17.20}),
    "mixed": [
        Case("gore", Damage(sigma=15, keep=0.7), 33.26),
        Case("typed", Damage(peak=5, keep=0.8), 20.18),
    ],
}
METHODS = ("paper", "default")


def run(study: Study, method: str) -> None:
    for cases in TABLES.values():
        for case in cases:
            study.measure((method, case.name, case.damage), partial(_score, study, case, method))


def _score(study: Study, case: Case, method: str) -> Result:
    if method == "paper":
        restore = restorer(study.paper_index(case.name), study.restore_settings(case.name))
    else:
        restore = restorer(study.default_index(case.name), RestoreSettings())
    return score(restore, study.tests(case.name), case.damage)


def tables(study: Study) -> dict[str, str]:
    def row(case: Case) -> list[str]:
        cells = [study.cell((method, case.name, case.damage)) for method in METHODS]
        return [CONFIGS[case.name], str(case.damage), f"{case.published:.2f}", *cells]

    header = ["Set", "Damage", "Published", "`--method paper`", "Default"]
    return {title: markdown(header, [row(case) for case in cases]) for title, cases in TABLES.items()}
