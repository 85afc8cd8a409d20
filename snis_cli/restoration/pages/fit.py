"""Which built-in examples serve a page: by the evidence for the patches of its busiest part."""

from dataclasses import dataclass, replace

import numpy as np

from snis_cli.arrays import Array
from snis_cli.damage.compression import quality_of
from snis_cli.damage.model import Damage
from snis_cli.damage.operator import Operator
from snis_cli.diagnosis.diagnose import diagnose
from snis_cli.diagnosis.estimator.jpeg import LUMA
from snis_cli.diagnosis.level_fit import SEARCH
from snis_cli.engine.likelihood_ratio import bounded_mean, log_likelihood_ratio
from snis_cli.index.model import Builtin, Index
from snis_cli.index.store import builtin_index
from snis_cli.prior.degraded import degraded_index
from snis_cli.prior.model import seen_through
from snis_cli.prior.scanned import scanned
from snis_cli.restoration.blocks import Window
from snis_cli.restoration.gaussianise import gaussianised
from snis_cli.restoration.observation import observe
from snis_cli.restoration.planning.registration import NoisyPlane

# The blurs of a scanner that are tried in turn, in pixels.
SOFTNESSES = (0.5, 0.75, 1.1, 1.6)
# Nats a patch by which print must beat the photographs.
CONVINCING = 0.5
# And by which sharp print may lose to the smooth prior, and softer print still be worth a try.
HOPELESS = 8.0
# Patches that are drawn. Blank ones fit anything that is white, so only the busier half count.
PATCHES = 800
# As a share of the range: no print is nearer to its examples.
GRAIN = 0.01
# Levels of 8 bits to which a JPEG's ink and paper are rounded, so that pages share their pairs.
INK_STEP, PAPER_STEP = 16, 3


@dataclass(frozen=True)
class Trial:
    builtin: Builtin
    damage: Damage
    evidence: float
    """Nats a patch by which they beat the smooth prior."""


def print_for(part: Array, operator: Operator, softened: bool, forced: bool) -> Builtin | None:
    """None if the photographs fit better, unless print is `forced`. The examples may be `softened` to fit.

    The noise flags are not asked, so that pasting an estimate back changes nothing.
    """
    window = Window.read([part], [None], (slice(0, len(part)), slice(0, part.shape[1])))

    def tried(builtin: Builtin, given: Damage) -> Trial:
        index = scanned(builtin)
        damage = diagnose(window.values[:, 0], window.known[:, 0], index, given)
        return Trial(builtin, damage, _evidence(window, damage, index))

    best = tried(Builtin("print"), Damage(operator=operator))
    if best.evidence < -HOPELESS and not forced:
        return None
    given = Damage(operator=operator, estimate=best.damage.estimate)
    # Upside down, letters have much the same shapes, so only a clear gain counts.
    gains = [
        _evidence(window, best.damage, scanned(best.builtin), turns) - best.evidence for turns in (1, 2, 3)
    ]
    if max(gains) > CONVINCING:
        turned = Builtin("print", turns=1 + gains.index(max(gains)))
        best = tried(turned, given)
    for softness in SOFTNESSES if softened else ():
        softer = tried(replace(best.builtin, softness=softness), given)
        if softer.evidence < best.evidence + CONVINCING:
            break
        best = softer
    if not forced and best.evidence < max(_evidence(window, best.damage, builtin_index()), 0) + CONVINCING:
        return None
    ink, paper = best.damage.noise.levels
    ink, paper = round(ink / INK_STEP) * INK_STEP, 255 - round((255 - paper) / PAPER_STEP) * PAPER_STEP
    # Pairs have one level of paper.
    if operator.is_identity and part.dtype == np.uint8 and ink < paper and not best.damage.illumination:
        quality = quality_of(part @ LUMA if part.ndim == 3 else part.astype(np.float32))
        return replace(best.builtin, jpeg=(quality, ink, paper) if quality else None)
    return best.builtin


def _evidence(window: Window, damage: Damage, index: Index, turns: int = 0) -> float:
    """Turning the patches back is quicker than turning the examples."""
    seen = observe(window, damage, index.patch_sets[0].size)
    plane = NoisyPlane.of(gaussianised(seen, seen.filled))
    examples = (index if damage.operator.is_identity else degraded_index(index, damage.operator)).patch_sets[
        0
    ]
    patches = plane.patches(examples.size, PATCHES)
    patches = patches[np.argsort(-patches.var(axis=1))[: PATCHES // 2]]
    patches = np.rot90(patches.reshape(len(patches), examples.size, -1), -turns, (1, 2)).reshape(
        patches.shape
    )
    prior, variance = seen_through(examples, plane.stabiliser, plane.spectrum), plane.sigma**2 + GRAIN**2
    return bounded_mean(log_likelihood_ratio(patches, variance, prior, damage.operator, SEARCH))
