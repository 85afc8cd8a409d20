"""The whole job on rendered pages: index, degrade, restore and score."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from snis_cli.arrays import Array
from snis_cli.batch.jobs.degrade import DegradeJob
from snis_cli.batch.jobs.index import index_files
from snis_cli.batch.jobs.score import score_files
from snis_cli.batch.jobs.textpage import text_page
from snis_cli.batch.preview import save_picture, side_by_side
from snis_cli.batch.restore.job import RestoreJob
from snis_cli.batch.shared_index import SharedIndex
from snis_cli.batch.task import Task
from snis_cli.damage.model import Damage
from snis_cli.damage.noise import Noise
from snis_cli.damage.operator import Operator
from snis_cli.errors import SnisError
from snis_cli.imagefile import open_image
from snis_cli.index.building.build import IndexSettings
from snis_cli.quotas import usable_cores
from snis_cli.restoration.settings import RestoreSettings

_EXAMPLE_PAGES = 6
_SIGMA = 50.0
_BLUR, _BLURRED_SIGMA = 1.6, 5.0


@dataclass(frozen=True)
class Demonstration:
    psnr_before: float
    psnr_after: float
    picture: Path
    psnr_blurred: float
    psnr_deblurred: float


def run_demo(folder: Path, say: Callable[[str], None]) -> Demonstration:
    """Write every step's files into `folder`, so that each command can be tried on them afterwards."""
    examples = [folder / "examples" / f"page{seed}.png" for seed in range(1, _EXAMPLE_PAGES + 1)]
    names = "clean", "noisy", "restored", "blurred", "deblurred"
    clean, noisy, restored, blurred, deblurred = (folder / f"{name}.png" for name in names)
    index, picture = folder / "text.h5", folder / "comparison.png"

    say(f"Rendering and indexing {len(examples)} clean pages")
    for seed, path in enumerate([clean, *examples]):
        save_picture(text_page(seed), path)
    index_files(examples, index, IndexSettings())

    def trial(damage: Damage, damaged: Path, result: Path) -> None:
        DegradeJob(damage)(Task(clean, damaged), 1, None)
        job = RestoreJob(SharedIndex.opened(index), damage.noise, RestoreSettings(blur=damage.operator.blur))
        job(Task(damaged, result), usable_cores(), None)

    say(f"Adding noise of sigma {_SIGMA:g} to a page that the index has not seen, and restoring it")
    trial(Damage(Noise("gaussian", _SIGMA)), noisy, restored)
    say(f"Blurring that page by {_BLUR:g} pixels under noise of sigma {_BLURRED_SIGMA:g}, and restoring it")
    trial(Damage(Noise("gaussian", _BLURRED_SIGMA), operator=Operator(_BLUR)), blurred, deblurred)

    scores = {path: _psnr(path, clean) for path in (noisy, restored, blurred, deblurred)}
    panels = {f"{path.stem}, {score:.1f} dB": path for path, score in scores.items()} | {"original": clean}
    save_picture(side_by_side({caption: _read(path) / 255 for caption, path in panels.items()}), picture)
    return Demonstration(scores[noisy], scores[restored], picture, scores[blurred], scores[deblurred])


def _psnr(path: Path, reference: Path) -> float:
    (score,) = score_files([path], reference)
    if score.psnr is None:
        raise SnisError(score.outcome.error)
    return score.psnr


def _read(path: Path) -> Array:
    with open_image(path) as image:
        return next(iter(image.planes()))
