"""The largest shortfalls, split into data, sampling and our reading; and what other data would give."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from benchmarks.pictures import centre
from benchmarks.reproduce.classes import CASES, Case
from benchmarks.reproduce.gap import enlarged
from benchmarks.reproduce.generic import references
from benchmarks.reproduce.readings import Reading
from benchmarks.reproduce.study import (
    CONFIGS,
    WHITE,
    Damage,
    Result,
    Study,
    joined,
    markdown,
    restorer,
    score,
)
from snis_cli import IndexSettings, RestoreSettings

_CASES = {(case.name, case.damage): case for case in CASES}
FACES, TEXT = _CASES["gore", Damage(keep=0.5)], _CASES["typed", Damage(peak=1)]
# With the test images that each takes: `exact` needs some 20 s for one.
SPLITS = {FACES: 5, _CASES["gore", Damage(keep=0.2)]: 1, _CASES["gore", Damage(keep=0.1)]: 1, TEXT: 1}
METHODS = ("exact", "paper", "literal")

CHANGES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "twice the size": partial(enlarged, zoom=2),
    "white on black": lambda image: WHITE - image,
}
# An enlarged face fits whole.
CROP = 224


@dataclass(frozen=True)
class Trial:
    """One method on the first test image, after a change to it and to the examples alike."""

    case: Case
    label: str
    change: str | None = None
    restore: RestoreSettings | None = None
    """None is `--method paper`, with the paper's index."""
    patch_size: int | None = None
    """None is the default index."""


TRIALS = (
    Trial(FACES, "`paper`"),
    Trial(FACES, "`paper`", "twice the size"),
    *(Trial(TEXT, "`paper`", change) for change in (None, *CHANGES)),
    *(Trial(TEXT, "default", change, RestoreSettings()) for change in (None, *CHANGES)),
    Trial(TEXT, "`--effort best`", None, RestoreSettings(effort="best")),
    Trial(TEXT, "`exact`, 16 x 16 at stride 4", None, RestoreSettings(method="exact", stride=4), 16),
)


def run(study: Study) -> None:
    for case in SPLITS:
        for method in METHODS:
            study.measure(("split", method, case.name, case.damage), partial(_score, study, case, method))
    for trial in TRIALS:
        study.measure(_key(trial), partial(_try, study, trial))


def _key(trial: Trial) -> tuple[object, ...]:
    return "data", trial.case.name, trial.label, trial.change


def _score(study: Study, case: Case, method: str) -> Result:
    index, settings = study.paper_index(case.name), study.restore_settings(case.name)
    if method == "literal":
        restore = Reading(literal=True).restorer(index, settings)
    else:
        restore = restorer(index, references(settings)[method])
    return score(restore, study.tests(case.name)[: SPLITS[case]], case.damage)


def _try(study: Study, trial: Trial) -> Result:
    name, change = trial.case.name, CHANGES.get(trial.change, np.asarray)
    if trial.restore is None:
        kind, settings = "paper", study.index_settings(name)
    elif trial.patch_size:
        kind, settings = f"size{trial.patch_size}", IndexSettings((trial.patch_size,), clusters=1)
    else:
        kind, settings = "default", IndexSettings()
    label = "-".join([name, kind, *(trial.change or "").split()])
    index = study.index(label, map(change, study.clean(name)), settings)
    restore = restorer(index, trial.restore or study.restore_settings(name))
    return score(restore, [centre(change(study.tests(name)[0]), CROP)], trial.case.damage)


def _split(study: Study, case: Case) -> list[str]:
    cells = [study.cell(("split", method, case.name, case.damage)) for method in METHODS]
    differences = ["-"] * 3
    if "-" not in cells:
        exact, paper, literal = map(float, cells)
        differences = [f"{gap:+.2f}" for gap in (case.published - exact, exact - paper, literal - paper)]
    return [f"{CONFIGS[case.name]}, {case.damage}", joined(cells), *differences]


def tables(study: Study) -> dict[str, str]:
    cells: dict[str, dict[str | None, str]] = {}
    for trial in TRIALS:
        name = f"{CONFIGS[trial.case.name]}, {trial.label}"
        cells.setdefault(name, {})[trial.change] = study.cell(_key(trial))
    trials = [[name, *(row.get(change, "") for change in (None, *CHANGES))] for name, row in cells.items()]
    header = ["Case", "`exact`/`paper`/literal", "Data", "Sampling", "Reading"]
    return {
        "split": markdown(header, [_split(study, case) for case in SPLITS]),
        "data": markdown(["Case", "Unchanged", *map(str.capitalize, CHANGES)], trials),
    }
