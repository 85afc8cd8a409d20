"""A page takes the pipeline's way in two parts: its print, and its pictures."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from snis_cli.arrays import Area, Array, Bools, Ints, Pixels
from snis_cli.damage.likelihood import Likelihood
from snis_cli.damage.noise import Noise
from snis_cli.damage.operator import Operator, check_psf_fits
from snis_cli.diagnosis.frame import are_pages
from snis_cli.diagnosis.level_fit import Levels
from snis_cli.errors import SettingsError
from snis_cli.index.model import Builtin, Index
from snis_cli.index.store import builtin_index
from snis_cli.parallel import single_threaded_blas
from snis_cli.prior.scanned import scanned, with_bare_paper
from snis_cli.restoration import pipeline
from snis_cli.restoration.assemble import Executor
from snis_cli.restoration.audit import Audit
from snis_cli.restoration.blocks import ALIGNMENT, MARGIN, Block
from snis_cli.restoration.enlarge import enlarged, enlarged_block
from snis_cli.restoration.pages.fit import print_for
from snis_cli.restoration.pages.flatten import Evened, grain_of, of_any_channel
from snis_cli.restoration.pages.glance import looks_like_print
from snis_cli.restoration.pages.paper import INK, Page
from snis_cli.restoration.pages.pencil import Sharpness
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
ERASED = "flattening removed many pale marks; if they were pencil or faded ink, drop --flatten"
# Marks that held this share of the remaining ink's squared contrast.
MUCH = 0.03
NO_PAPER = "no paper was found, so --flatten did nothing; it is for dark print on a light page"
NO_LINES = "it shows no lines of print, but was flattened as a page; if it is a picture, drop --flatten"
ONLY_DIVIDED = "its only marks are pale and blurred, as show-through is, so it was only divided by its paper"
# Running text inks at least this share of a page's cells, and has at least that of the usual sharpness.
RUNNING_TEXT, SOFT = 0.12, 0.82
# Of the ink's contrast: what is paler counts as paper.
PALEST = 0.25


@dataclass(frozen=True, kw_only=True)
class PreparedPage(Prepared):
    """What it inherits is of the print."""

    page: Page
    pictures: Prepared | None = None
    white: float | None = None
    """What the paper becomes, if it is flattened."""
    fitted: Builtin | None = None
    """How the user's fonts are made to look as the scan does."""
    sharpness: Sharpness = Sharpness()  # noqa: RUF009 (frozen)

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
        share = self.page.at(self.page.pictures, block.seen)
        pictures, printed = self.pictures if share.any() else None, enlarged(share == 0, factor)
        executor = executor.part(2 if pictures else 1)
        evened = Evened(plane, self.page, self.white, True, self.damage.nodata) if self.white else None
        seen, own_mask = (evened, of_any_channel(mask)) if evened else (plane, mask)
        index = scanned(self.fitted, with_bare_paper(index)) if self.fitted else index
        index = examples.of(index) if examples.source == "built-in" else index
        (result,) = super().restore_planes(whole, [seen], [own_mask], index, executor)
        mean, deviation, audit = result.mean, result.deviation, self._with_ink(result, printed)
        if evened:
            mean, deviation = evened.finished(block.seen, mean, deviation, own_mask, self.sharpness)
            audit = replace(audit, changed=True, erased=evened.erased(block.seen, mean, printed))
        if pictures:
            seen = replace(evened, for_print=False) if evened else plane
            part = _holding(
                share > 0, block.seen, max(MARGIN + 2 * self.damage.operator.reach, pictures.plan.reach)
            )
            (other,) = pictures.restore_planes(part, [seen], masks, builtin_index(), executor)
            inner = Block(part.area, block.seen)
            share, at = enlarged(share[inner.inner], factor), enlarged_block(inner, factor).inner
            share, deviation = share[..., None] if mean.ndim == 3 else share, deviation.copy()
            with np.errstate(invalid="ignore"):  # Pixels without data may hold anything.
                mixed = mean[at] + np.nan_to_num(share * (other.mean - mean[at]))
            mean[at] = np.where(share == 1, other.mean, mixed)
            deviation[at] += share * (other.deviation - deviation[at])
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


def _holding(pixels: Bools, area: Area, margin: int) -> Block:
    """A block for these pixels of `area`: all of that, unless they are a small part, as a dark border is."""

    def spans(places: Ints, whole: slice) -> tuple[slice, slice]:
        start, stop = whole.start + int(places[0]), whole.start + int(places[-1]) + 1
        first = max((start - margin) // ALIGNMENT * ALIGNMENT, whole.start)
        return slice(start, stop), slice(first, min(stop + margin, whole.stop))

    rows, columns = (spans(np.flatnonzero(pixels.any(axis=1 - axis)), area[axis]) for axis in (0, 1))
    part = Block((rows[0], columns[0]), (rows[1], columns[1]))
    return (
        part
        if 2 * math.prod(span.stop - span.start for span in part.seen) < pixels.size
        else Block(area, area)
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
    request = _Request(pixels, index, mask, psf, settings, others)
    if not isinstance(stated := noise or Noise(), Noise):
        if settings.flatten:
            raise SettingsError("flatten takes no likelihood of your own; give a Noise, or none")
        return request.prepared(noise)
    return (
        request.flattened(stated) if settings.flatten else request.printed(stated) or request.prepared(noise)
    )


@dataclass(frozen=True, eq=False)
class _Request:
    pixels: Pixels
    index: Index
    mask: Pixels | None
    psf: Array | None
    settings: RestoreSettings
    others: Sequence[Pixels]

    def prepared(self, noise: Likelihood | None) -> Prepared:
        return pipeline.prepare(
            self.pixels,
            self.index,
            noise,
            mask=self.mask,
            psf=self.psf,
            settings=self.settings,
            others=self.others,
        )

    @property
    def _is_plain(self) -> bool:
        return self.settings.method == "guided" and not self.others and self.settings.mosaic in (None, "none")

    def printed(self, stated: Noise) -> PreparedPage | None:
        """None if it shows no print, or the photographs serve it better."""
        name = self.index.builtin.name if self.index.builtin else None
        # Print would fill a hole with letters of its own, so for that it must be asked for.
        wanted = (
            (self.mask is None and not self.settings.despeckle) if name == "auto" else are_pages(self.index)
        )
        forced = name == "print"
        if not (self._is_plain and wanted and ((glanced := looks_like_print(self.pixels)) or forced)):
            return None
        page = Page.of(self.pixels)
        if not ((lettered := glanced and page.has_print) or forced):
            return None
        own = self.index if name is None and _is_of_fonts(self.index) else None
        if not (lettered and (name or own)):  # Print that was asked for serves as a user's images would.
            return PreparedPage(**vars(self.prepared(stated)), page=page)
        if not (fit := self._fit(page, forced or bool(own), own)):
            return None
        builtin, found = fit
        settled = found and (builtin.jpeg or (stated.black is None and stated.peak is None))
        levels = replace(stated, black=found[0], peak=found[1]) if found and settled else stated
        result = replace(self, index=scanned(builtin, own and with_bare_paper(own))).prepared(levels)
        # What is printed must give the same pictures when pasted back. Its levels are those of ink and paper;
        # and with a JPEG's levels, its noise is only what the pairs lack.
        noise = (Noise() if stated == levels else stated) if builtin.jpeg else result.noise
        pictures = self._pictures(page, result, replace(noise, black=None, peak=None))
        return PreparedPage(**vars(result), page=page, pictures=pictures, fitted=builtin if own else None)

    def flattened(self, stated: Noise) -> Prepared:
        page = Page.of(self.pixels)
        lettered = self._is_plain and page.has_print and looks_like_print(self.pixels)
        if not (white := page.white(self.pixels.dtype, stated.peak, lettered)):
            return _warned(
                replace(self, settings=replace(self.settings, flatten=False)).prepared(stated), NO_PAPER
            )
        evened = Evened(self.pixels, page, white, True, self.settings.nodata)
        busiest, blind = (
            page.busiest(self.pixels.shape, TRIED),
            replace(stated, peak=None, black=None) == Noise(),
        )
        grain = grain_of(evened, busiest) if blind else replace(stated, peak=white, black=0.0)
        result = replace(
            self, pixels=evened, index=_worn(self.index), mask=of_any_channel(self.mask)
        ).prepared(grain)
        usual = Sharpness.usual(self.pixels.shape)
        sharpness = Sharpness.of(evened.marks(busiest).mean(axis=0), usual.binning)
        if page.ink > INK and sharpness.ratio < SOFT * usual.ratio:
            # The back of a printed leaf, or else badly faded print: neither darkening nor erasing is safe.
            page = replace(page, ink=0.0, pictures=np.ones_like(page.pictures))
            result = _warned(result, ONLY_DIVIDED)
        elif not (lettered or page.is_blank):
            result = _warned(result, NO_LINES)
        if (
            page.inked.mean() < RUNNING_TEXT or not sharpness.ratio
        ):  # Display type is broader than the text that shows through it.
            sharpness = replace(sharpness, ratio=max(sharpness.ratio, SOFT * usual.ratio))
        divided = replace(self, pixels=replace(evened, for_print=False))
        return PreparedPage(
            **vars(result),
            page=page,
            pictures=divided._pictures(page, result, Noise(peak=white, black=0.0)),
            white=white,
            sharpness=sharpness,
        )

    def _fit(self, page: Page, forced: bool, own: Index | None) -> tuple[Builtin, Levels | None] | None:
        blur, upscale = self.settings.blur, self.settings.upscale
        check_psf_fits(self.psf, self.pixels.shape, upscale)
        part = np.asarray(self.pixels[page.busiest(self.pixels.shape, TRIED)])
        # A blur that is undone takes in the scanner's.
        softened = blur is None and self.psf is None
        with single_threaded_blas():
            return print_for(part, Operator.of(blur, self.psf, upscale), softened, forced, own)

    def _pictures(self, page: Page, print_: Prepared, noise: Noise) -> Prepared | None:
        settings = replace(self.settings, blur=print_.plan.blur, flatten=False)
        return (
            replace(self, index=builtin_index(), settings=settings).prepared(noise)
            if page.pictures.any()
            else None
        )


def _warned(prepared: Prepared, warning: str) -> Prepared:
    return replace(prepared, damage=replace(prepared.damage, warnings=(warning, *prepared.damage.warnings)))


def _is_of_fonts(index: Index) -> bool:
    return index.provenance.rendered and index.degraded is None and not index.atlas.augmented


def _worn(index: Index) -> Index:
    return scanned(Builtin("worn")) if index.builtin and index.builtin.name != "photographs" else index
