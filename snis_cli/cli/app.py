"""The group of commands, and the one place where an exception becomes a line and an exit status."""

import logging
import sys
import traceback
import warnings
from collections.abc import Sequence

import click

from snis_cli.cli.commands import degrade, demo, index, info, restore, score
from snis_cli.cli.console import Console
from snis_cli.cli.flags import DEBUG
from snis_cli.errors import SettingsError


@click.group(
    commands=[index.command, restore.command, degrade.command, score.command, info.command, demo.command],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    params=[DEBUG],
    epilog="Start with 'snis demo'. Each command has its own --help.",
)
@click.version_option(package_name="snis-cli")
def snis() -> None:
    """Restore noisy or incomplete images from a few clean examples."""


def run(arguments: Sequence[str] | None) -> int:
    """With None, click takes the process's arguments, and expands the wildcards that Windows leaves."""
    console = Console()
    debug = "--debug" in (sys.argv[1:] if arguments is None else arguments)
    # The libraries' own chatter about odd files and lost connections would bury the one line that counts.
    logging.disable(logging.NOTSET if debug else logging.CRITICAL)
    try:
        with warnings.catch_warnings(action=None if debug else "ignore"):
            return snis.main(arguments, "snis", standalone_mode=False, obj=console) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return 2
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "snis"
        console.error(f"{' '.join(error.format_message().split())} See '{command} --help'.")
        return 2
    except Exception as error:
        if _interrupted(error):
            raise KeyboardInterrupt from None
        from snis_cli.batch.explain import explain

        console.error(explain(error), traceback.format_exc())
        return 2 if isinstance(error, SettingsError) else 1
    finally:
        logging.disable(logging.NOTSET)


def _interrupted(error: BaseException | None) -> bool:
    """Click, and extension modules that are being imported, wrap Ctrl-C in exceptions of their own."""
    while error and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__ or error.__context__
    return error is not None
