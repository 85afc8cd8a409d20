"""Jobs for testing the runner. They have a module of their own, so that a spawned worker can import them."""

import os
import signal

from snis_cli.atomic import written_aside
from snis_cli.batch.task import Outcome


def behave_as_named(task, threads, progress):
    with written_aside(task.output) as aside:
        aside.write_text(str(threads))
        if task.source.name == "crash":
            os.kill(os.getpid(), signal.SIGKILL)
        if task.source.name == "raise":
            raise ZeroDivisionError("two\nlines")
    return Outcome()
