"""Run a batch of `snis restore`, and then write its `--report`."""

import shlex
import traceback
from dataclasses import replace

import click

from snis_cli.batch.explain import explain
from snis_cli.batch.restore.job import RestoreJob
from snis_cli.batch.review.page import Report
from snis_cli.batch.runners.run import Workers
from snis_cli.batch.task import Outcome, Task
from snis_cli.batch.worklist import Worklist
from snis_cli.cli.console import Console, plain
from snis_cli.cli.flags import from_config
from snis_cli.cli.report import flags_to_paste, run_and_report
from snis_cli.parallel import checked_jobs
from snis_cli.restoration.assemble import Executor


def run_and_review(console: Console, worklist: Worklist, job: RestoreJob, workers: Workers) -> int:
    """Return the exit status."""
    context, path = click.get_current_context(), worklist.report
    assert path is not None
    flags = {option.name: option.opts[-1].lstrip("-") for option in context.command.params}
    configured = {flags[key]: value for key, value in (context.default_map or {}).items() if from_config(key)}
    sequence = any(task.excerpt for task in worklist.tasks)
    report = Report(job, shlex.join(context.meta["words"]), configured, sequence, worklist.unread)

    def listen(task: Task, outcome: Outcome) -> None:
        shown = outcome.place[0] if outcome.place else 0
        report.add(task, outcome, flags_to_paste(replace(outcome, noises=outcome.noises[shown:])))

    status = run_and_report(console, worklist, job, workers, "restored", listen)
    try:
        report.write(path, Executor(checked_jobs(workers.jobs)), plain)
    except Exception as error:
        remedy = "the results are whole, and --skip-existing writes only the report"
        console.error(f"{path}: no report was written: {explain(error)} ({remedy})", traceback.format_exc())
        return status or 1
    console.note(f"{sum(entry.is_doubtful for entry in report.entries):,} doubtful; see {path}")
    return status
