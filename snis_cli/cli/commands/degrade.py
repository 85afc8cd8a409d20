"""`snis degrade`."""

from dataclasses import replace
from typing import Any

import click

from snis_cli.cli import flags
from snis_cli.cli.console import Console
from snis_cli.errors import SettingsError


@click.command("degrade", cls=flags.Command)
@click.argument("inputs", metavar="CLEAN...", nargs=-1, required=True, type=flags.PATH)
@click.option("-o", "--output", required=True, type=flags.PATH_AS_TYPED, help="A folder, or one file.")
@flags.noise
@click.option("--blur", type=float, metavar="S", help="First blur by a Gaussian of S pixels.")
@click.option("--psf", type=flags.PATH, help="First blur by this: an image, or a folder matched by stem.")
@click.option("--downscale", type=int, default=1, metavar="F", help="Then take means of F x F pixels.")
@click.option("--keep", type=float, metavar="FRACTION", help="Keep this share of the pixels; zero the rest.")
@click.option("--mask-out", type=flags.PATH_AS_TYPED, help="Where --keep writes its masks.")
@flags.seed
@flags.output_type
@flags.batch
@click.pass_obj
def command(console: Console, /, **given: Any) -> int:
    """Blur clean images, add noise and remove pixels, for trials.

    CLEAN are image files, or folders to search. The noise flags mean what they do for 'snis restore'.
    """
    from snis_cli.batch.jobs.degrade import DegradeJob
    from snis_cli.batch.runners.run import Workers
    from snis_cli.cli.report import run_and_report, worklist_from
    from snis_cli.cli.settings import settings_from
    from snis_cli.damage.model import Damage
    from snis_cli.damage.noise import Noise
    from snis_cli.damage.operator import Operator, check_one_blur

    if (given["keep"] is None) != (given["mask_out"] is None):
        raise SettingsError("--keep and --mask-out go together; give both")
    noise = settings_from(Noise, given)
    check_one_blur(given["blur"], given["psf"])
    operator = Operator.of(given["blur"], None, given["downscale"])
    other_damage = given["downscale"] > 1 or any(given[name] is not None for name in ("keep", "blur", "psf"))
    if other_damage and replace(noise, peak=None, black=None) == Noise():
        noise = replace(noise, kind="none")
    job = DegradeJob(Damage(noise, operator=operator), given["keep"], given["seed"], given["dtype"])
    worklist = worklist_from(given, {"mask-out": (".png", "uint8")})
    return run_and_report(console, worklist, job, Workers(given["jobs"]), "degraded")
