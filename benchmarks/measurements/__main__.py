"""Measure one commit, and write the tables of docs/measurements.md: `python -m benchmarks.measurements DATA`.

Each table is kept under build/measurements/COMMIT as it is finished, so an interrupted run resumes. The page
is written once that commit has them all. `--quick` keeps and writes nothing.
"""

import os
import platform
import re
import subprocess
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Iterable
from pathlib import Path

from benchmarks import legibility, memory, rates, review, speed, stacks
from benchmarks.measurements import quality
from benchmarks.sets import Sets, Table, parser_for
from snis_cli.atomic import written_aside
from snis_cli.native import library
from snis_cli.quotas import usable_cores

ROOT, PAGE, CACHE = Path(__file__).parents[2], "docs/measurements.md", "build/measurements"
SECTIONS: dict[str, Callable[[Sets], Table]] = {
    "real": quality.real_noise,
    "simulated": quality.simulated_noise,
    "blind": quality.no_flags,
    "blur": quality.blur,
    "print": quality.printed,
    "legibility": lambda sets: legibility.table(sets.data, sets.quick),
    "stacks": lambda sets: stacks.table(sets.data, sets.quick),
    "review": lambda sets: review.table(sets.data, sets.quick),
    "speed": speed.table,
    "rates": rates.table,
    "batches": memory.batches,
    "planes": memory.planes,
}
# What stands between these two lines of the page is replaced.
MARKED = re.compile(r"^(<!--(\w+)-->\n).*?(^<!--/\2-->$)", re.DOTALL | re.MULTILINE)


def git(*words: str) -> str:
    return subprocess.check_output(["git", "-C", ROOT, *words], text=True).strip()


def clean_commit() -> str:
    """The page itself may differ from it."""
    if changes := git("status", "--porcelain", "--", ".", f":!{PAGE}"):
        raise SystemExit(f"the tree differs from its commit; commit it, or give --quick:\n{changes}")
    return git("rev-parse", "--short", "HEAD")


def stamp(commit: str) -> str:
    described = Path("/proc/cpuinfo").read_text() if sys.platform == "linux" else ""
    model = re.search(r"model name\s*: (.*)", described)
    processor = model[1] if model else platform.machine()
    return (
        f"Commit {commit}, on {usable_cores()} cores of {processor} ({library.variant()}), "
        f"{platform.system()}, Python {platform.python_version()}.\n"
    )


def markdown(table: Table) -> str:
    heading, *rows = table
    lines = [f"| {' | '.join(row)} |\n" for row in (heading, *rows)]
    return "".join([lines[0], "|---" * len(heading) + "|\n", *lines[1:]])


def filled(page: str, parts: dict[str, str]) -> str:
    if unmatched := {found[2] for found in MARKED.finditer(page)} ^ set(parts):
        raise SystemExit(f"{PAGE} and the sections differ in: {', '.join(sorted(unmatched))}")
    return MARKED.sub(lambda found: f"{found[1]}\n{parts[found[2]]}\n{found[3]}", page)


def write(path: Path, text: str) -> None:
    with written_aside(path) as aside:
        aside.write_text(text)


def measure(names: Iterable[str], sets: Sets, kept: Path, check: Callable[[], None]) -> list[str]:
    """Those that failed. One failure does not cost the other tables."""
    failed = []
    for name in names:
        path, start, cpu = kept / f"{name}.md", time.perf_counter(), sum(os.times()[:4])
        if not path.exists():
            try:
                table = markdown(SECTIONS[name](sets))
            except (Exception, SystemExit):
                traceback.print_exc()
                failed.append(name)
                continue
            check()
            write(path, table)
        taken = f"{time.perf_counter() - start:.0f} s, {sum(os.times()[:4]) - cpu:.0f} s of CPU"
        print(f"{name} ({taken})\n\n{path.read_text()}", flush=True)
    return failed


def main(arguments: list[str] | None = None) -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--redo", action="store_true", help="measure these sections again")
    given = parser.parse_args(arguments)
    filled((ROOT / PAGE).read_text(), dict.fromkeys(["stamp", *SECTIONS], ""))
    if library.variant() == "numpy" and not given.quick:
        raise SystemExit("the C is not compiled; run python -m snis_cli.native.build")
    commit = None if given.quick else clean_commit()

    def unchanged() -> None:
        if commit and clean_commit() != commit:
            raise SystemExit(f"the tree left commit {commit} during the run; check that out to resume")

    with tempfile.TemporaryDirectory() as work:
        kept = ROOT / CACHE / commit if commit else Path(work)
        kept.mkdir(parents=True, exist_ok=True)
        for name in given.sections if given.redo else ():
            (kept / f"{name}.md").unlink(missing_ok=True)
        sets = Sets(given.data, given.indexes or kept, given.quick)
        if failed := measure(given.sections, sets, kept, unchanged):
            raise SystemExit(f"failed: {' '.join(failed)}; {PAGE} is as it was")
    if not commit:
        return
    if missing := [name for name in SECTIONS if not (kept / f"{name}.md").exists()]:
        print(f"{PAGE} is as it was: commit {commit} still lacks {' '.join(missing)}")
        return
    tables = {name: (kept / f"{name}.md").read_text() for name in SECTIONS}
    write(ROOT / PAGE, filled((ROOT / PAGE).read_text(), tables | {"stamp": stamp(commit)}))
    print(f"wrote {PAGE}")


if __name__ == "__main__":
    main()
