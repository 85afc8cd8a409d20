"""`snis index`."""

import time
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from snis_cli.cli import flags
from snis_cli.cli.console import Console, counted
from snis_cli.errors import SettingsError

if TYPE_CHECKING:
    from snis_cli.batch.task import Outcome


@click.command("index", cls=flags.Command)
@click.argument("inputs", metavar="CLEAN...", nargs=-1, type=flags.PATH)
@click.option("-o", "--output", required=True, type=flags.PATH, metavar="INDEX.h5", help="The file to write.")
@click.option(
    "--patch-size",
    "patch_sizes",
    type=int,
    multiple=True,
    metavar="P",
    help="Side of a patch in pixels; repeat it for several sizes.",
)
@click.option("--clusters", type=int, metavar="K", help="Clusters for each patch size.")
@click.option("--max-patches", type=int, metavar="N", help="Most patches to keep; memory follows this.")
@click.option(
    "--clustering",
    type=flags.choice("cem", "kmeans"),
    default="cem",
    show_default=True,
    help="Classification-EM, or plain k-means.",
)
@click.option("--augment", is_flag=True, help="Add turned and mirrored copies; not for text or faces.")
@click.option(
    "--damaged",
    type=flags.PATH,
    metavar="PATH",
    help="Degraded copies of the examples, matched by stem, as training pairs. The index undoes that damage.",
)
@click.option("--noisy", is_flag=True, help="The images are noisy: learn clean examples from them.")
@click.option(
    "--font",
    "fonts",
    type=flags.PATH,
    multiple=True,
    metavar="FILE",
    help="Render examples of print from this font; repeat it for several.",
)
@click.option(
    "--text", type=flags.PATH, metavar="FILE", help="What to render, in any script.  [default: English]"
)
@click.option("--worn", is_flag=True, help="Pair the examples with simulated wear, for `restore --flatten`.")
@flags.noise
@flags.seed
@flags.jobs
@click.pass_obj
def command(console: Console, /, inputs: tuple[Path, ...], output: Path, **given: Any) -> int:
    """Build an index from clean examples.

    CLEAN are image files, or folders to search; with --font there need be none. Settings that are left out
    are chosen to suit them. Name an index among them to add to it; it may be the output too.
    """
    from snis_cli.batch.jobs.index import index_files
    from snis_cli.cli.settings import settings_from
    from snis_cli.damage.noise import Noise
    from snis_cli.index.building.build import IndexSettings
    from snis_cli.index.describe import describe, evident_noise
    from snis_cli.restoration.learn import check_sources

    if not (inputs or given["fonts"]):
        raise click.UsageError("Missing argument 'CLEAN...', or a --font.")
    check_sources(*(bool(given[name]) for name in ("noisy", "damaged", "fonts", "text", "worn")))
    settings = settings_from(IndexSettings, given)
    # A config that is shared with `snis restore` may describe the noise of other images.
    typed = [
        field.name
        for field in fields(Noise)
        if given[field.name] not in (None, (), "auto") and not flags.from_config(field.name)
    ]
    if typed and not given["noisy"]:
        raise SettingsError("noise flags describe noisy examples; add --noisy, or leave them out")
    noise = settings_from(Noise, given) if given["noisy"] else None
    start = time.perf_counter()
    errors = []

    def report(outcome: "Outcome") -> None:
        errors.append(outcome.error)
        console.error(outcome.error, outcome.trace)

    with console.progress("learnt" if noise else "indexed") as advance:
        built = index_files(
            inputs,
            output,
            settings,
            damaged=given["damaged"],
            noise=noise,
            fonts=given["fonts"],
            text=given["text"],
            worn=given["worn"],
            jobs=given["jobs"],
            progress=advance,
            on_failure=report,
        )
    seconds = time.perf_counter() - start
    shifts = [{"twin": path, "down": down, "right": right} for path, (down, right) in built.shifts]
    for path, (down, right) in built.shifts:
        console.note(f"{path}: aligned; it lay {_in_words(down, right)}")
    warnings = []
    if not noise and (sigma := evident_noise(built.index)):
        warnings.append(
            f"the examples look noisy (sigma about {sigma:.3g}), and results will too; add --noisy"
        )
        console.warning(output, warnings[0])
    console.record(
        {
            "output": output,
            "files": built.read,
            "passed_over": built.passed_over,
            "errors": errors,
            "warnings": warnings,
            "seconds": round(seconds, 3),
            **({"shifts": shifts} if given["damaged"] else {}),
            "index": describe(built.index),
        }
    )
    others = {"failed": len(errors), "passed over as hidden or not images": built.passed_over}
    parts = [f"{counted(built.read, 'file')} indexed into {output} in {seconds:.1f} s"]
    console.note(", ".join(parts + [f"{count:,} {what}" for what, count in others.items() if count]))
    return 1 if errors else 0


def _in_words(down: int, right: int) -> str:
    ways = [(abs(down), "down" if down > 0 else "up"), (abs(right), "right" if right > 0 else "left")]
    return " and ".join(f"{counted(pixels, 'pixel')} {way}" for pixels, way in ways if pixels)
