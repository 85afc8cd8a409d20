"""`snis demo`."""

from dataclasses import asdict
from pathlib import Path

import click

from snis_cli.cli import flags
from snis_cli.cli.console import Console


@click.command("demo", cls=flags.Command)
@click.option(
    "-o", "--output", type=flags.PATH, default="demo", show_default=True, help="The folder for its files."
)
@click.pass_obj
def command(console: Console, output: Path) -> int:
    """Index, degrade, restore and score pages of text. Needs no download."""
    from snis_cli.batch.jobs.demo import run_demo

    demo = run_demo(output, console.note)
    console.record(asdict(demo))
    console.result(f"PSNR before: {demo.psnr_before:.2f} dB")
    console.result(f"PSNR after:  {demo.psnr_after:.2f} dB")
    console.result(f"Blurred: {demo.psnr_blurred:.2f} dB before, {demo.psnr_deblurred:.2f} dB after")
    console.result(f"Side by side: {demo.picture}")
    return 0
