"""The flags that several commands share."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal, TypeVar

import click
from click.core import ParameterSource

from snis_cli.cli.config import use_config
from snis_cli.cli.console import Console
from snis_cli.errors import SettingsError

_Function = TypeVar("_Function", bound=Callable[..., Any])

# The library reports unreadable paths, each as the failure of that file alone.
PATH = click.Path(path_type=Path, readable=False)
PATH_AS_TYPED = click.Path(readable=False)
MOST_JOBS = 4096


def choice(*names: str) -> click.Choice[str]:
    return click.Choice(names, case_sensitive=False)


def lags(text: str) -> tuple[float, ...]:
    try:
        return tuple(float(part) for part in text.split(","))
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a list of numbers such as 0.6,0.2.") from None


def table(text: str) -> tuple[tuple[float, ...], ...]:
    return tuple(lags(row) for row in text.split("/"))


def width(text: str) -> float | str:
    try:
        return "auto" if str(text).lower() == "auto" else float(text)
    except ValueError:
        raise click.BadParameter(f"{text!r} is neither a number nor auto.") from None


def shard(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", text)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise click.BadParameter(f"{text!r} is not I/N with I from 1 to N, such as 1/4.")
    return int(match[1]), int(match[2])


def _tell_console(context: click.Context, option: click.Parameter, value: bool) -> None:
    if value and option.name:
        setattr(context.ensure_object(Console), option.name, True)


def _console_flag(name: str, text: str, *, eager: bool = False) -> click.Option:
    return click.Option(
        [name], is_flag=True, is_eager=eager, expose_value=False, callback=_tell_console, help=text
    )


DEBUG = _console_flag("--debug", "Show tracebacks.", eager=True)


class Command(click.Command):
    """A command with the flags that all of them take. `sections` gives its help's titles and their flags."""

    def __init__(self, *args: Any, sections: Mapping[str, str] | None = None, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.sections = sections or {}
        self.params += [
            click.Option(
                ["--config"],
                type=PATH,
                metavar="FILE.toml",
                is_eager=True,
                expose_value=False,
                callback=use_config,
                help="Read flags from a file. Flags given here win.",
            ),
            _console_flag("--json", "Report as JSON, one object a line."),
            _console_flag("--quiet", "No progress, hints, warnings or summary."),
            DEBUG,
        ]

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta["words"] = ("snis", self.name, *args)
        return super().parse_args(ctx, args)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = (each for each in self.get_params(ctx) if isinstance(each, click.Option))
        rows = {each.opts[-1]: row for each in options if (row := each.get_help_record(ctx))}
        listed = {title: [rows.pop(flag) for flag in flags.split()] for title, flags in self.sections.items()}
        for title, section in (listed | {"Other options" if listed else "Options": [*rows.values()]}).items():
            with formatter.section(title):
                formatter.write_dl(section)


def _together(*options: Callable[[Any], Any]) -> Callable[[_Function], _Function]:
    def decorate(function: _Function) -> _Function:
        for option in reversed(options):
            function = option(function)
        return function

    return decorate


seed = click.option(
    "--seed", type=click.IntRange(0, 2**32 - 1), default=0, metavar="S", help="Seed of every random choice."
)
jobs = click.option(
    "--jobs",
    type=click.IntRange(1, MOST_JOBS),
    metavar="N",
    help="Cores to use.  [default: all that quotas and memory allow]",
)

noise = _together(
    click.option(
        "--noise",
        "kind",
        type=choice("auto", "gaussian", "poisson", "poisson-gaussian", "speckle", "none"),
        default="auto",
        metavar="KIND",
        help="gaussian, poisson, poisson-gaussian, speckle or none.  [default: as the other flags imply]",
    ),
    click.option("--sigma", type=float, help="Standard deviation of Gaussian noise, in the file's units."),
    click.option("--gain", type=float, help="The file's units for one photon."),
    click.option("--offset", type=float, help="The file's value for no photons."),
    click.option("--looks", type=float, metavar="L", help="Of speckle, whose variance is level^2 / L."),
    click.option("--peak", type=float, help="The noisy file's value for the clean images' white."),
    click.option("--black", type=float, help="The noisy file's value for the clean images' black."),
    click.option(
        "--correlation-x",
        type=lags,
        metavar="R1,R2..",
        help="The noise's correlation 1, 2.. pixels along a row; 0 for none.",
    ),
    click.option("--correlation-y", type=lags, metavar="R1,R2..", help="The same along a column."),
    click.option("--correlation-colour", type=float, metavar="R", help="The same between colour channels."),
    click.option("--curve", type=table, metavar="L,L../F,F..", help="Levels, and factors on sigma at them."),
    click.option("--field", type=table, metavar="F,F../F,F..", help="Factors on the noise, over the image."),
    click.option("--spectrum", type=table, metavar="F,X,Y,N,W/..", help="The noise's blotches, as printed."),
    click.option(
        "--inflation", type=table, metavar="F,W/F,W", help="How the filters overstate it, as printed."
    ),
)

output_type = _together(
    click.option(
        "--dtype",
        type=choice("uint8", "uint16", "uint32", "int8", "int16", "int32", "float16", "float32", "float64"),
        metavar="TYPE",
        help="Sample type of the output, such as uint8, uint16 or float32.  [default: the input's]",
    ),
    click.option(
        "--format",
        "extension",
        metavar="EXT",
        help="Extension of the files in an output folder, such as tif.  [default: the input's]",
    ),
)

batch = _together(
    jobs,
    click.option("--skip-existing", is_flag=True, help="Keep the results that are there; do the rest."),
    click.option("--overwrite", is_flag=True, help="Replace results in the output folder."),
    click.option("--shard", type=shard, metavar="I/N", help="Do only the I-th of N shares of the files."),
)


def from_config(name: str) -> bool:
    return click.get_current_context().get_parameter_source(name) is ParameterSource.DEFAULT_MAP


def existing(skip: bool, overwrite: bool) -> Literal["refuse", "overwrite", "skip"]:
    """What to do about results that are there already."""
    if skip and overwrite:
        if from_config("skip_existing") == from_config("overwrite"):
            raise SettingsError("--skip-existing and --overwrite contradict each other; give one")
        skip = from_config("overwrite")
    return "skip" if skip else "overwrite" if overwrite else "refuse"
