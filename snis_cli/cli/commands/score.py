"""`snis score`."""

import math
from pathlib import Path

import click

from snis_cli.cli import flags
from snis_cli.cli.console import Console, counted, shown


@click.command("score", cls=flags.Command)
@click.argument("inputs", metavar="RESTORED...", nargs=-1, required=True, type=flags.PATH)
@click.option(
    "--reference", required=True, type=flags.PATH, help="The clean image, or a folder matched by stem."
)
@click.option("--peak", type=float, help="The value in RESTORED for the reference's white, as for counts.")
@click.pass_obj
def command(console: Console, inputs: tuple[Path, ...], reference: Path, peak: float | None) -> int:
    """Print PSNR and SSIM for each image, and their means.

    RESTORED are image files, or folders to search.
    """
    from snis_cli.batch.jobs.score import score_files

    scored, failed = [], 0
    for score in score_files(inputs, reference, peak):
        outcome = score.outcome
        console.record(
            {
                "input": score.source,
                "reference": score.reference,
                "status": outcome.status,
                "psnr": _finite(score.psnr),
                "ssim": score.ssim,
                "warnings": outcome.warnings,
                "error": outcome.error,
            }
        )
        if score.psnr is None or score.ssim is None:
            failed += 1
            console.error(outcome.error, outcome.trace)
        else:
            scored.append((score.psnr, score.ssim))
            console.result(_line(score.psnr, score.ssim, shown(score.source)))
        for warning in outcome.warnings:
            console.warning(score.source, warning)
    if scored:
        psnr, ssim = (sum(column) / len(scored) for column in zip(*scored, strict=True))
        console.record({"status": "mean", "files": len(scored), "psnr": _finite(psnr), "ssim": ssim})
        console.result(_line(psnr, ssim, f"mean of {counted(len(scored), 'file')}"))
    return 1 if failed else 0


def _line(psnr: float, ssim: float, name: str) -> str:
    return f"PSNR {psnr:6.2f} dB  SSIM {ssim:.4f}  {name}"


def _finite(value: float | None) -> float | None:
    """JSON has no infinity."""
    return value if value is not None and math.isfinite(value) else None
