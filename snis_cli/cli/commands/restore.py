"""`snis restore`."""

import os
from typing import Any

import click

from snis_cli.ahead import builtin_path, read_ahead
from snis_cli.bayer.patterns import PATTERNS
from snis_cli.cli import flags
from snis_cli.cli.console import Console
from snis_cli.cli.process import importing
from snis_cli.errors import SettingsError

SECTIONS = {
    "Most used": "--output --strength --index --blur --report",
    "What to undo besides noise": "--psf --upscale --mask --missing --despeckle --destripe --flatten",
    "What the input is": "--nodata --mosaic --sequence --planes",
    "Output": "--format --dtype --rescale --bilevel --quality --preview --uncertainty",
    "Batches": "--skip-existing --overwrite --jobs --shard --scheduler",
    "Noise, which is estimated unless given": "--noise --sigma --gain --offset --looks --peak --black "
    "--correlation-x --correlation-y --correlation-colour --curve --field --spectrum --inflation",
    "Method": "--effort --colour-strength --method --estimate --stride --probes --samples --iterations "
    "--seed",
}
EXAMPLES = """\b
Examples:
  snis restore photos -o restored --report review.html
  snis restore photo.jpg -o gentle.jpg --strength 0.7 --preview check.png
  snis restore scans -o sharp --blur auto --upscale 2
  snis restore cells.tif -o restored.tif --dtype float32 --uncertainty error.tif
  snis restore frames -o restored --sequence --skip-existing
"""


@click.command("restore", cls=flags.Command, sections=SECTIONS, epilog=EXAMPLES)
@click.argument("inputs", metavar="NOISY...", nargs=-1, required=True, type=flags.PATH)
@click.option("-o", "--output", required=True, type=flags.PATH_AS_TYPED, help="A folder, or one file.")
@click.option(
    "--index",
    type=flags.PATH_AS_TYPED,
    help="From 'snis index'; or builtin:auto (the default), builtin:photographs or builtin:print.",
)
@flags.noise
@click.option("--mask", type=flags.PATH, help="Fill what this image marks; or a folder matched by stem.")
@click.option("--missing", type=float, metavar="VALUE", help="Pixels of this value are missing.")
@click.option("--nodata", type=float, metavar="VALUE", help="Pixels of this value are outside the picture.")
@click.option(
    "--mosaic",
    type=flags.choice(*PATTERNS, "none"),
    help="The input is a colour camera's raw frame.  [default: as its header says]",
)
@click.option("--despeckle", is_flag=True, help="Treat hot, dead and dusty pixels as missing.")
@click.option("--destripe", is_flag=True, help="Also remove an offset of each row or column.")
@click.option("--flatten", is_flag=True, help="Make a page's background even and white.")
@click.option(
    "--strength", type=float, default=1.0, metavar="S", help="Below 1 keeps more grain; above 1 smooths more."
)
@click.option(
    "--colour-strength", type=float, metavar="S", help="--strength for colour alone.  [default: the same]"
)
@click.option("--blur", type=flags.width, metavar="S|auto", help="Undo a Gaussian blur of S output pixels.")
@click.option("--psf", type=flags.PATH, help="Undo this blur: an image, or a folder matched by stem.")
@click.option("--upscale", type=int, default=1, metavar="F", help="Give the output F times the sides.")
@click.option("--sequence", is_flag=True, help="The files of each folder are the frames of one stack.")
@click.option(
    "--planes",
    type=flags.choice("auto", "together", "apart"),
    default="auto",
    help="Whether the planes of a stack inform each other.",
)
@click.option(
    "--method",
    type=flags.choice("guided", "paper", "uniform", "exact"),
    default="guided",
    show_default=True,
    help="The estimator.",
)
@click.option(
    "--effort", type=flags.choice("fast", "default", "best"), default="default", help="Time against quality."
)
@click.option(
    "--estimate",
    type=flags.choice("patch", "center"),
    default="patch",
    show_default=True,
    help="Use whole patches, or only their central pixels.",
)
@click.option("--stride", type=int, metavar="S", help="Pixels from one patch to the next.")
@flags.seed
@click.option(
    "--probes", type=int, metavar="M", help="Examples that the paper's method probes clusters with."
)
@click.option("--samples", type=int, metavar="N", help="Examples weighed for each patch.")
@click.option("--iterations", type=int, metavar="L", help="Alternations of the paper's method.")
@flags.output_type
@click.option("--rescale", is_flag=True, help="Map --black to 0 and --peak to the output's white.")
@click.option("--bilevel", is_flag=True, help="Write black and white, at one bit a pixel.")
@click.option(
    "--quality",
    type=click.IntRange(1, 100),
    metavar="Q",
    help="Of a lossy output.  [default: a JPEG input's own]",
)
@click.option("--uncertainty", type=flags.PATH_AS_TYPED, help="Also write each pixel's standard deviation.")
@click.option(
    "--preview",
    type=flags.PATH_AS_TYPED,
    help="Also write input, result, what was removed and uncertainty side by side.",
)
@click.option(
    "--report",
    type=flags.PATH,
    metavar="FILE.html",
    help="Also write one page for checking the batch by eye.",
)
@flags.batch
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
@click.pass_obj
def command(console: Console, /, **given: Any) -> int:
    """Remove noise and blur, enlarge, and fill missing pixels.

    NOISY are image files, or folders to search. What the noise flags leave open is estimated from
    each image, and printed as flags that can be pasted back.
    """
    # The work is parallel above BLAS, whose idle threads only slow the start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    read_ahead(given["index"] or builtin_path())
    with importing():
        # numpy would import these later, in each worker.
        import numpy.fft
        import numpy.ma
        import numpy.random  # noqa: F401

        from snis_cli.batch.restore.job import RestoreJob
        from snis_cli.batch.restore.result import Saving
        from snis_cli.batch.runners.run import Workers
        from snis_cli.batch.shared_index import SharedIndex
        from snis_cli.cli.report import run_and_report, worklist_from
        from snis_cli.cli.settings import settings_from
        from snis_cli.damage.noise import Noise
        from snis_cli.damage.operator import check_one_blur
        from snis_cli.restoration.settings import RestoreSettings

    noise, settings = settings_from(Noise, given), settings_from(RestoreSettings, given)
    check_one_blur(settings.blur, given["psf"])
    if given["psf"] and settings.method != "guided":
        raise SettingsError(f"--method {settings.method} undoes only noise; drop it, or --psf")
    worklist = worklist_from(given, {"uncertainty": (".tif", "float32"), "preview": (".png", "uint8")})
    index = SharedIndex.opened(given["index"])
    if given["sequence"] and settings.planes == "apart":
        console.note("warning: --sequence had no effect, since --planes apart keeps frames apart; drop one")
    if given["scheduler"]:
        console.note(f"sending the files to {given['scheduler']}, where they wait for free workers")
    else:
        console.note_if_slow()
    saving = Saving(given["dtype"], given["rescale"], given["bilevel"], given["quality"])
    job = RestoreJob(index, noise, settings, given["missing"], saving, console.json or bool(worklist.report))
    workers = Workers(given["jobs"], given["scheduler"], console.note)
    if worklist.report:
        from snis_cli.cli.review import run_and_review

        return run_and_review(console, worklist, job, workers)
    return run_and_report(console, worklist, job, workers, "restored")
