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
@click.option(
    "--data-range",
    type=float,
    metavar="R",
    help="The range that PSNR and SSIM assume.  [default: the reference's white]",
)
@click.option(
    "--nodata", type=float, metavar="VALUE", help="Leave out pixels of this value.  [default: as headers say]"
)
@click.pass_obj
def command(console: Console, /, inputs: tuple[Path, ...], reference: Path, **units: float | None) -> int:
    """Print PSNR and SSIM for each image, and their means.

    RESTORED are image files, or folders to search.
    """
    from snis_cli.batch.jobs.score import Units, score_files

    psnrs, ssims, ranges, failed = [], [], set(), 0
    for score in score_files(inputs, reference, Units(**units)):
        outcome = score.outcome
        console.record(
            {
                "input": score.source,
                "reference": score.reference,
                "status": outcome.status,
                "psnr": _finite(score.psnr),
                "ssim": score.ssim,
                "data_range": score.data_range,
                "left_out": score.left_out,
                "warnings": outcome.warnings,
                "error": outcome.error,
            }
        )
        if outcome.status == "failed":
            failed += 1
            console.error(outcome.error, outcome.trace)
        elif score.psnr is not None and score.data_range is not None:
            psnrs.append(score.psnr)
            ssims += [] if score.ssim is None else [score.ssim]
            ranges.add(score.data_range)
            remark = f", {counted(score.left_out, 'pixel')} left out" if score.left_out else ""
            remark = f"(data range {_exactly(score.data_range)}{remark})"
            console.result(_line(score.psnr, score.ssim, f"{shown(score.source)}  {remark}"))
        for warning in outcome.warnings:
            console.warning(score.source, warning)
    if psnrs:
        psnr, ssim = sum(psnrs) / len(psnrs), sum(ssims) / len(ssims) if ssims else None
        common = max(ranges) if len(ranges) == 1 else None
        console.record(
            {"status": "mean", "files": len(psnrs), "psnr": _finite(psnr), "ssim": ssim, "data_range": common}
        )
        console.result(_line(psnr, ssim, f"mean of {counted(len(psnrs), 'file')}"))
        if common is None:
            console.note(f"the data ranges differ; for one scale, give --data-range {_exactly(max(ranges))}")
    return 1 if failed else 0


def _line(psnr: float, ssim: float | None, name: str) -> str:
    return f"PSNR {psnr:6.2f} dB  SSIM {math.nan if ssim is None else ssim:6.4f}  {name}"


def _exactly(value: float) -> str:
    return str(value).removesuffix(".0")


def _finite(value: float | None) -> float | None:
    """JSON has no infinity."""
    return value if value is not None and math.isfinite(value) else None
