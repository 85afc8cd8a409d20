"""The way of one image: diagnose and choose once, on a sample; then run, block by block."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from snis_cli.arrays import Area, Array, Bools, Floats, Pixels
from snis_cli.damage.defects import is_bilevel, unflipped
from snis_cli.damage.likelihood import Likelihood
from snis_cli.damage.model import Damage
from snis_cli.damage.noise import Noise
from snis_cli.damage.operator import Operator, check_psf_fits
from snis_cli.damage.stripes import Stripes
from snis_cli.diagnosis.defects import within_picture
from snis_cli.diagnosis.diagnose import diagnose
from snis_cli.diagnosis.frame import on_page, over_whole_image, picture_area
from snis_cli.diagnosis.stripes import find_stripes
from snis_cli.engine.shelves import next_image
from snis_cli.errors import SettingsError, SnisError
from snis_cli.index.model import Index
from snis_cli.index.store import builtin_index
from snis_cli.parallel import single_threaded_blas
from snis_cli.restoration.assemble import Executor
from snis_cli.restoration.audit import Audit, sharpening
from snis_cli.restoration.blocks import BLOCK, Block, Layer, Window
from snis_cli.restoration.enlarge import blocks_under, enlarged, enlarged_block, enlarged_window
from snis_cli.restoration.interpolate import Backdrop
from snis_cli.restoration.observation import deliver, less_faint_reflectors, observe
from snis_cli.restoration.passes.run import run
from snis_cli.restoration.plan import Deconvolve, Plan
from snis_cli.restoration.planning.choose import choose
from snis_cli.restoration.planning.presets import Request
from snis_cli.restoration.planning.survey import sample_of, survey_of
from snis_cli.restoration.settings import RestoreSettings

# Under this confidence, the noise's sigma is more likely to be off by a quarter than not.
UNSURE = 0.5
UNSURE_WARNING = "its noise is hard to tell from its detail; if a --preview shows a loss, try --strength 0.5"
# Speckle is far stronger than a picture's detail, so under this share of it, too little was removed.
SPECKLE_REMOVED = 0.5
# What is this many times as bright as white is left out of that account, which its square would rule.
LAMP = 2.0
TOO_COARSE = "most of its speckle stays; if the grains are over 4 pixels wide, reduce the image's size first"
NO_STRIPES = "--destripe found no offsets of rows or columns"
NOTHING_ASKED = "there was nothing to remove at this noise and strength; try --strength 1 with no noise flags"


@dataclass(frozen=True)
class RestoredBlock:
    area: Area
    """Where it lies in the output."""
    mean: Floats
    """(H, W) or (H, W, 3), in the input's units."""
    deviation: Floats
    audit: Audit


@dataclass(frozen=True)
class Prepared:
    """All that is settled about an image. It holds no planes, so it is cheap to send to a worker."""

    shape: tuple[int, ...]
    damage: Damage
    plan: Plan
    own_sources: tuple[int, ...] = ()
    """Those of the index that were learnt from these planes, and would hand them back their own noise."""
    backdrop: Backdrop | None = None
    stripes: tuple[Stripes | None, ...] = ()
    """Of each plane, if they were sought."""
    corner: tuple[int, int] = (0, 0)
    """Of the picture. Patches and cells are laid out from there, alike in every block."""

    def of_planes(self, order: Sequence[int]) -> "Prepared":
        """For these of the planes that `prepare` was given, which counts its own first."""
        return replace(self, stripes=tuple(self.stripes[at] for at in order)) if self.stripes else self

    @property
    def noise(self) -> Noise:
        return self.damage.noise

    @property
    def blocks(self) -> list[Block]:
        return blocks_under(self.damage.operator, self.shape, self.plan.reach)

    @property
    def confidence(self) -> float | None:
        return self.damage.estimate.confidence if self.damage.estimate else None

    def warnings(self, audit: Audit) -> tuple[str, ...]:
        """`audit` is the sum of the blocks'."""
        said = self.damage.warnings + self.plan.examples.warnings
        said += (NO_STRIPES,) * (bool(self.stripes) and not any(self.stripes))
        if not audit.changed:
            return (*said, f"unchanged: {self._why_unchanged}")
        unsure = self.noise.kind != "none" and self.confidence is not None and self.confidence < UNSURE
        coarse = bool(self.noise.looks and self.damage.estimate) and audit.ratio < SPECKLE_REMOVED
        return said + (UNSURE_WARNING,) * unsure + (audit.warnings or (TOO_COARSE,) * coarse)

    @property
    def _why_unchanged(self) -> str:
        estimate, (black, peak) = self.damage.estimate, self.noise.levels
        noisy = self.damage.working_noise.normalised().is_weighable
        if estimate and self.noise.kind == "none":
            return estimate.why_none
        if estimate and not noisy:
            return f"its noise is too faint for the range {black:g} to {peak:g}; drop any --black and --peak"
        return "all its pixels are alike" if noisy and not self.plan.passes else NOTHING_ASKED

    @property
    def notes(self) -> tuple[str, ...]:
        found = tuple(f"offsets of {each.words} were removed" for each in self.stripes[:1] if each)
        return found + self.damage.notes + self.plan.examples.notes

    def restore_planes(
        self,
        block: Block,
        planes: Sequence[Pixels],
        masks: Sequence[Pixels | None],
        index: Index,
        executor: Executor,
    ) -> list[RestoredBlock]:
        """One block of several planes that have this damage and follow this plan."""
        # glibc returns a freed buffer to the system unless it has freed a larger one before, up to 32 MiB.
        # The engines free a few megabytes all the time, and would fault each in anew.
        np.empty(30 * 2**20, np.uint8)
        planes = (
            [Layer.of(*each) for each in zip(planes, self.stripes, strict=True)] if self.stripes else planes
        )
        window, operator = Window.read(planes, masks, block.seen), self.damage.operator
        index, stored = _without(index, self.own_sources), window.values
        if self.damage.flipped and is_bilevel(stored):
            window = replace(window, values=np.array([list(map(unflipped, each)) for each in stored]))
        with single_threaded_blas():
            observation = observe(window, self.damage, index.patch_sets[0].size, self.backdrop, self.corner)
            estimate = run(self.plan, observation, index, executor)
        observation = less_faint_reflectors(observation, estimate, self.damage)
        only_noise = operator.is_identity and index.degraded is None
        changed = not operator.is_identity or (
            (observation.noisy or not only_noise) and self.plan.removes_noise
        )
        block, window = enlarged_block(block, operator.factor), enlarged_window(window, operator.factor)
        known = enlarged(observation.known, operator.factor)
        outside = None if observation.outside is None else enlarged(observation.outside, operator.factor)
        mean, deviation = deliver(estimate, window, self.damage, known, outside, changed)
        audited = changed and only_noise and self.plan.is_audited
        if audited and observation.noise.looks:
            observation = replace(observation, known=observation.known & (estimate.mean < LAMP))
        audit = Audit.of(observation, estimate.mean) if audited else Audit()
        if self.plan.passes and isinstance(self.plan.passes[0], Deconvolve):
            sharpened, softened = sharpening(estimate.mean[:, 0], known[0, 0], operator)
            audit = replace(audit, sharpened=sharpened, softened=softened)
        rounded = mean if window.values.dtype.kind == "f" else mean.round()
        audit = replace(
            audit,
            changed=operator.factor > 1
            or any(self.stripes)
            or not np.array_equal(rounded, stored, equal_nan=True),
        )

        def plane(values: Floats, number: int) -> Floats:
            inner = np.moveaxis(values[:, number], 0, 2)[block.inner]
            return inner if len(self.shape) == 3 else inner[..., 0]

        return [
            RestoredBlock(block.area, plane(mean, number), plane(deviation, number), audit)
            for number in range(len(planes))
        ]

    def restore_blocks(
        self, planes: Sequence[Pixels], masks: Sequence[Pixels | None], index: Index, executor: Executor
    ) -> Iterator[list[RestoredBlock]]:
        """In the order of `blocks`."""
        return executor.share(
            lambda block, own: self.restore_planes(block, planes, masks, index, own), self.blocks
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
    """Reads only a sample of `pixels` and of `mask`, which is non-zero where a pixel is missing.

    The plane speaks for the `others` of its slab too.
    """
    if mask is not None and mask.shape not in (pixels.shape, pixels.shape[:2]):
        raise SnisError(f"the mask is {mask.shape} and the image {pixels.shape}; give a mask of its size")
    given = replace(_given(noise, settings), operator=Operator.of(settings.blur, psf, settings.upscale))
    next_image()
    check_psf_fits(psf, pixels.shape, settings.upscale)
    own_sources, planes = _sources_of(index, pixels, *others), (pixels, *others) * settings.destripe
    stripes = tuple(find_stripes(plane, mask, settings.nodata) for plane in planes)
    pixels = Layer.of(pixels, stripes[0]) if stripes else pixels
    survey = survey_of(pixels, mask, settings.nodata)
    sample = sample_of(pixels, mask, survey)
    if not sample.known.any(axis=(1, 2, 3)).all():
        raise SnisError("every pixel is missing; a mask must be zero where pixels are known")
    complete = survey.complete if survey else bool(sample.known.all())
    sample, known, given = _framed(sample, given)
    whole = sample.values.shape[-2:] == pixels.shape[:2] and not others
    # What the survey cannot vouch for: specks, and the other planes.
    unseen = settings.despeckle or (others and (mask is not None or pixels.dtype.kind == "f"))
    complete, one_block = whole or (complete and not unseen), max(pixels.shape[:2]) <= BLOCK

    def settle(index: Index, given: Damage, rejected: bool) -> tuple[Damage, Plan]:
        with single_threaded_blas():
            damage = over_whole_image(
                diagnose(sample.values[:, 0], known, index, given), given, sample.places
            )
            aside = np.asarray((known & ~on_page(sample.values[:, 0], known, index, given)).all(axis=0))
            seen = observe(
                replace(sample, transparent=sample.transparent | aside), damage, index.patch_sets[0].size
            )
            missing = not complete or bool(seen.missing.any())
            request = Request(seen, settings, whole, missing, bool(others), rejected, one_block)
            return damage, choose(request, index)

    index = _without(index, own_sources)
    damage, plan = settle(index, given, rejected=False)
    if plan.examples.rejected and (index.degraded is not None or not given.operator.is_identity):
        # Examples that do not fit have misled the search for levels and blur too, but not that for noise.
        given = replace(given, estimate=damage.estimate)
        own_sources, (damage, plan) = (), settle(builtin_index(), given, rejected=True)
    return Prepared(
        pixels.shape, damage, plan, own_sources, survey.backdrop() if survey else None, stripes, sample.origin
    )


def _framed(sample: Window, given: Damage) -> tuple[Window, Bools, Damage]:
    """Cropped to its picture; the known pixels inside that; and the damage with any padding."""
    image, known = sample.values[:, 0], sample.known[:, 0]
    if (opaque := known & ~sample.transparent).any(axis=(1, 2)).all():
        known = opaque
    known, padding = within_picture(image, known, given.nodata)
    area = picture_area(image, known, 2 if given.pattern else 1)
    return sample.within(area), known[:, *area], replace(given, padding=padding)


def _sources_of(index: Index, *planes: Pixels) -> tuple[int, ...]:
    return tuple(sorted({int(source) for plane in planes for source in index.provenance.learnt_from(plane)}))


@lru_cache(maxsize=1)
def _without(index: Index, sources: tuple[int, ...]) -> Index:
    return index.without_sources(sources) or builtin_index()


def _given(noise: Likelihood | None, settings: RestoreSettings) -> Damage:
    if not isinstance(noise, Likelihood | None):
        raise SettingsError(f"a {type(noise).__name__} is not a noise model; give a Noise or a Likelihood")
    given = Damage(
        mosaic=settings.mosaic,
        nodata=settings.nodata,
        despeckle=settings.despeckle,
        destripe=settings.destripe,
    )
    if isinstance(noise, Noise):
        return replace(given, noise=noise)
    return (
        replace(given, noise=Noise(peak=noise.peak, black=noise.black), likelihood=noise) if noise else given
    )
