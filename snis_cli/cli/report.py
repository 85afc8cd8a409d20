"""Run a planned batch and tell the user about each file, then about the whole."""

import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from snis_cli.batch.runners.run import Workers, run_worklist
from snis_cli.batch.sources import NoImagesError, Unread
from snis_cli.batch.task import Job, Outcome, Task
from snis_cli.batch.worklist import Destination, Request, Worklist, list_work
from snis_cli.cli.console import Console, counted, shown
from snis_cli.cli.flags import existing, from_config
from snis_cli.cli.settings import noise_flags
from snis_cli.imagefile.registry import BY_EXTENSION

_NEARLY = 0.99  # A file's share of the bar until it is written.
# Examples of one's own gain most on print, and next to nothing on photographs.
OWN_PRINT = (
    "clean pages in the same typeface do better: run 'snis index CLEAN -o own.h5', then add --index own.h5"
)
# Hears of each file that is done with.
Listener = Callable[[Task, Outcome], None]


def worklist_from(flags: Mapping[str, Any], extras: Mapping[str, tuple[str, str]]) -> Worklist:
    """Plan the batch. `extras` gives the extension and sample type of each further output, by its flag."""
    extension = flags["extension"]
    suffix = None if extension is None else "." + extension.lower().lstrip(".")
    if from_config("extension") and not from_config("output") and _names_an_image(flags["output"]):
        suffix = None  # The flag wins over the file.
    typed = {flag: flags[flag.replace("-", "_")] for flag in extras}
    also_read = [flags.get("index"), click.get_current_context().meta.get("config")]
    request = Request(
        flags["inputs"],
        Destination("output", flags["output"], suffix, flags["dtype"]),
        [Destination(flag, path, *extras[flag]) for flag, path in typed.items() if path is not None],
        mask=flags.get("mask"),
        also_read=[Path(path) for path in also_read if path],
        existing=existing(flags["skip_existing"], flags["overwrite"]),
        psf=flags.get("psf"),
        shard=flags["shard"] or (1, 1),
        sequence=flags.get("sequence", False) and flags["planes"] != "apart",
        report=flags.get("report"),
    )
    try:
        return list_work(request)
    except NoImagesError as error:
        _report_unread(click.get_current_context().ensure_object(Console), error.unread)
        raise


def _names_an_image(typed: str) -> bool:
    return Path(typed).suffix.lower() in BY_EXTENSION and not typed.endswith("/") and not Path(typed).is_dir()


def run_and_report(
    console: Console,
    worklist: Worklist,
    job: Job,
    workers: Workers,
    verb: str,
    listen: Listener = lambda task, outcome: None,
) -> int:
    """Return the exit status. `verb` is what happens to a file, such as "restored"."""
    start = time.perf_counter()
    counts: Counter[str] = Counter()
    warned = bad_settings = 0
    files = sum(len(task.files) for task in worklist.tasks)
    single, said, of_print = files == 1, set[str](), False
    under_way: dict[Path, float] = {}

    def watch(task: Task, share: float) -> None:
        under_way[task.output] = min(share, _NEARLY) * len(task.files)
        advance(counts.total() + sum(under_way.values()), files)

    _report_unread(console, worklist.unread)
    with (
        console.progress(verb, counting=None if single else "files") as advance,
        closing(run_worklist(worklist, job, workers, watch)) as outcomes,
    ):
        advance(0, files)
        for task, outcome in (each for sent, whole in outcomes for each in whole.by_file(sent)):
            counts["unchanged" if outcome.changed is False else outcome.status] += 1
            warned += bool(outcome.warnings) and outcome.changed is not False and outcome.status == "done"
            bad_settings += outcome.bad_settings
            under_way.pop(task.output, None)
            advance(counts.total() + sum(under_way.values()), files)
            _report_file(console, task, outcome, said)
            listen(task, outcome)
            of_print |= outcome.status == "done" and any(map(_used_print, outcome.plans))

    if of_print:
        console.note(OWN_PRINT)

    if not (single and counts["failed"]):  # There the error says it all.
        others = {
            "with warnings": warned,
            "unchanged": counts["unchanged"],
            "skipped as already done": counts["skipped"],
            "skipped as not readable": len(worklist.unread),
            "failed": counts["failed"],
            "passed over as hidden or not images": worklist.passed_over,
        }
        parts = [f"{counted(counts['done'], 'file')} {verb} in {time.perf_counter() - start:.1f} s"]
        console.note(", ".join(parts + [f"{count:,} {what}" for what, count in others.items() if count]))
    if not counts["failed"]:
        return 0
    # Some settings prove wrong only when they meet the index.
    return 2 if bad_settings == counts.total() else 1


def _used_print(plan: Mapping[str, Any]) -> bool:
    return bool((plan["examples"].get("builtin") or {}).get("name") in ("print", "worn"))


def _report_unread(console: Console, unread: Sequence[Unread]) -> None:
    for each in unread:
        outcome = Outcome("skipped", warnings=(each.why,))
        console.record(_record(Task(each.path, each.path), outcome) | {"output": None})
        console.warning(each.path, each.why)


def flags_to_paste(outcome: Outcome) -> str | None:
    blur = "" if outcome.blur is None else f" --blur {outcome.blur:.15g}"
    return noise_flags(outcome.noises[0]) + blur if outcome.noises else None


def _record(task: Task, outcome: Outcome) -> dict[str, Any]:
    noises, plans = outcome.noises, outcome.plans
    return {
        "input": task.source,
        "output": task.output,
        "mask": task.mask or task.extras.get("mask-out"),
        "psf": task.psf,
        "uncertainty": task.extras.get("uncertainty"),
        "preview": task.extras.get("preview"),
        "status": outcome.status,
        "seconds": round(outcome.seconds, 3),
        "noise": asdict(noises[0]) if noises else None,
        "noise_flags": flags_to_paste(outcome),
        "confidence": outcome.confidence,
        "changed": outcome.changed,
        "measures": outcome.measures,
        "noise_by_plane": [asdict(noise) for noise in noises] if len(noises) > 1 else None,
        "plan": plans[0] if plans else None,
        "plan_by_plane": plans if any(plan != plans[0] for plan in plans) else None,
        "warnings": outcome.warnings,
        "error": outcome.error,
    }


def _report_file(console: Console, task: Task, outcome: Outcome, said: set[str]) -> None:
    """`said` holds the lines that are not repeated: of a flag, or of a fault that frames share."""
    noises, record = outcome.noises, _record(task, outcome)
    console.record(record)
    if outcome.status == "skipped":
        return
    if (pasted := record["noise_flags"]) and not console.quiet:
        which = f" (plane 1 of {len(noises)})" if len(set(noises)) > 1 else ""
        console.result(f"{shown(task.source)}{which}: {pasted}")
    for note in outcome.notes:
        console.note(f"{shown(task.source)}: {note}")
    for warning in outcome.warnings:
        if warning not in said:
            console.warning(task.source, warning)
        if warning.startswith("--"):
            said.add(warning)
    if outcome.error and outcome.error not in said:
        said.add(outcome.error)
        console.error(outcome.error, outcome.trace)
