"""A page takes the pipeline's way in two parts: its print, and its pictures."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from snis_cli.arrays import Array, Bools, Pixels
from snis_cli.damage.likelihood import Likelihood
from snis_cli.damage.noise import Noise
from snis_cli.damage.operator import Operator, check_psf_fits
from snis_cli.diagnosis.frame import are_pages
from snis_cli.errors import SettingsError
from snis_cli.index.model import Builtin, Index
from snis_cli.index.store import builtin_index
from snis_cli.parallel import single_threaded_blas
from snis_cli.prior.scanned import scanned
from snis_cli.restoration import pipeline
from snis_cli.restoration.assemble import Executor
from snis_cli.restoration.audit import Audit
from snis_cli.restoration.blocks import Block
from snis_cli.restoration.enlarge import enlarged, enlarged_block
from snis_cli.restoration.pages.fit import print_for
from snis_cli.restoration.pages.flatten import Evened, grain_of, of_any_channel
from snis_cli.restoration.pages.glance import looks_like_print
from snis_cli.restoration.pages.paper import INK, Page
from snis_cli.restoration.pipeline import Prepared, RestoredBlock
from snis_cli.restoration.settings import RestoreSettings

# Pixels a side of the part on which the examples are chosen.
TRIED = 256
# With this share of the print's squared contrast left uncertain, letters begin to change.
UNSURE = 0.04
INVENTED = (
    "the print is so damaged that letters may have been invented; check names and numbers against the input"
)
FADED = "its marks are pale, and were darkened as faded print; if they only show through, drop --flatten"
ERASED = "--flatten removed many pale marks; if they were pencil or faded ink, drop it"
# Marks that held this share of the remaining ink's squared contrast.
MUCH = 0.03
NO_PAPER = "no paper was found, so --flatten did nothing; it is for dark print on a light page"
NO_LINES = "it shows no lines of print, but was flattened as a page; if it is a picture, drop --flatten"
# A page with marks on less than this share has nothing to lose.
BLANK = 0.01
# Of the ink's contrast: what is paler counts as paper.
PALEST = 0.25


@dataclass(frozen=True, kw_only=True)
class PreparedPage(Prepared):
    """What it inherits is of the print."""

    page: Page
    pictures: Prepared | None
    white: float | None
    """What the paper becomes, if it is flattened."""

    def warnings(self, audit: Audit) -> tuple[str, ...]:
        faded, erased = bool(self.white) and self.page.ink > INK, audit.erased > MUCH * audit.ink
        return (
            super().warnings(audit)
            + (FADED,) * faded
            + (ERASED,) * erased
            + (INVENTED,) * (audit.unsure > UNSURE * audit.ink)
        )

    def restore_planes(
        self,
        block: Block,
        planes: Sequence[Pixels],
        masks: Sequence[Pixels | None],
        index: Index,
        executor: Executor,
    ) -> list[RestoredBlock]:
        (plane,), (mask,), whole = planes, masks, Block(block.seen, block.seen)
        factor, examples = self.damage.operator.factor, self.plan.examples
        share = enlarged(self.page.at(self.page.pictures, block.seen), factor)
        pictures = self.pictures if share.any() else None
        executor = executor.part(2 if pictures else 1)
        evened = Evened(plane, self.page, self.white, True, self.damage.nodata) if self.white else None
        seen, own_mask = (evened, of_any_channel(mask)) if evened else (plane, mask)
        index = examples.of(index) if examples.source == "built-in" else index
        (result,) = super().restore_planes(whole, [seen], [own_mask], index, executor)
        mean, deviation, audit = result.mean, result.deviation, self._with_ink(result, share == 0)
        if evened:
            mean, deviation = evened.finished(block.seen, mean, deviation)
            audit = replace(audit, changed=True, erased=evened.erased(block.seen, mean, share == 0))
        if pictures:
            seen = replace(evened, for_print=False) if evened else plane
            (other,) = pictures.restore_planes(whole, [seen], masks, builtin_index(), executor)
            share = share[..., None] if mean.ndim == 3 else share
            with np.errstate(invalid="ignore"):  # Pixels without data may hold anything.
                mean = np.where(share == 1, other.mean, mean + np.nan_to_num(share * (other.mean - mean)))
            deviation = deviation + share * (other.deviation - deviation)
            audit = replace(audit, changed=audit.changed or other.audit.changed)
        block = enlarged_block(block, factor)
        return [RestoredBlock(block.area, mean[block.inner], deviation[block.inner], audit)]

    def _with_ink(self, result: RestoredBlock, printed: Bools) -> Audit:
        black, peak = self.noise.levels
        ink, deviation = (
            np.atleast_3d(each).mean(axis=2) / (peak - black)
            for each in (peak - result.mean, result.deviation)
        )
        inked = printed & (np.abs(ink - 1) < 1 - PALEST)
        return replace(
            result.audit, ink=float(np.sum(ink[inked] ** 2)), unsure=float(np.sum(deviation[inked] ** 2))
        )


def prepare(
    pixels: Pixels,
    index: Index,
    noise: Likelihood | None,
    *,
    mask: Pixels | None = None,
    psf: Array | None = None,
    settings: RestoreSettings,
    others: Sequence[Pixels] = (),
) -> Prepared:
    """As `pipeline.prepare`, which is all that it does for anything but a page."""
    prepared = partial(pipeline.prepare, mask=mask, psf=psf, settings=settings, others=others)
    name, stated = index.builtin.name if index.builtin else None, noise or Noise()
    if not isinstance(stated, Noise):
        if settings.flatten:
            raise SettingsError("flatten takes no likelihood of your own; give a Noise, or none")
        return prepared(pixels, index, noise)
    plain = settings.method == "guided" and not others and settings.mosaic in (None, "none")
    # Print would fill a hole with letters of its own, so for that it must be asked for.
    wanted = (mask is None and not settings.despeckle) if name == "auto" else are_pages(index)
    lettered = plain and (wanted or settings.flatten) and looks_like_print(pixels)
    page = Page.of(pixels) if lettered or settings.flatten else None
    lettered = lettered and page is not None and page.has_print
    if name == "print" and plain and not (lettered or settings.flatten):
        page, lettered, name = Page.of(pixels), True, None  # It serves as a user's index would.

    if page and settings.flatten and (white := page.white(pixels.dtype, stated.peak, lettered)):
        blind, index = replace(stated, peak=None, black=None) == Noise(), _worn(index)
        evened, noise = Evened(pixels, page, white, True, settings.nodata), Noise(peak=white, black=0.0)
        grain = (
            grain_of(evened, page.busiest(pixels.shape, TRIED))
            if blind
            else replace(stated, peak=white, black=0.0)
        )
        result = prepared(evened, index, grain, mask=of_any_channel(mask))
        result = result if lettered or page.inked.mean() < BLANK else _warned(result, NO_LINES)
        pixels = replace(evened, for_print=False)
    elif settings.flatten:
        return _warned(prepared(pixels, index, noise, settings=replace(settings, flatten=False)), NO_PAPER)
    elif not (page and lettered):
        return prepared(pixels, index, noise)
    elif name is None:
        return PreparedPage(**vars(prepared(pixels, index, noise)), page=page, pictures=None, white=None)
    elif builtin := _print_for(pixels, page, psf, settings, forced=name == "print"):
        levels = replace(stated, black=builtin.jpeg[1], peak=builtin.jpeg[2]) if builtin.jpeg else noise
        result, white = prepared(pixels, scanned(builtin), levels), None
    else:
        return prepared(pixels, index, noise)
    settings = replace(settings, blur=result.plan.blur, flatten=False)
    pictures = prepared(pixels, builtin_index(), noise, settings=settings) if page.pictures.any() else None
    return PreparedPage(**vars(result), page=page, pictures=pictures, white=white)


def _warned(prepared: Prepared, warning: str) -> Prepared:
    return replace(prepared, damage=replace(prepared.damage, warnings=(warning, *prepared.damage.warnings)))


def _worn(index: Index) -> Index:
    return scanned(Builtin("worn")) if index.builtin and index.builtin.name != "photographs" else index


def _print_for(
    pixels: Pixels, page: Page, psf: Array | None, settings: RestoreSettings, forced: bool
) -> Builtin | None:
    check_psf_fits(psf, pixels.shape, settings.upscale)
    part = np.asarray(pixels[page.busiest(pixels.shape, TRIED)])
    # A blur that is undone takes in the scanner's.
    softened = settings.blur is None and psf is None
    with single_threaded_blas():
        return print_for(part, Operator.of(settings.blur, psf, settings.upscale), softened, forced)
