"""Why a result deserves a look, and how much. A weight of 1 or more makes it doubtful."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from snis_cli.batch.task import Outcome
from snis_cli.restoration.audit import RINGING

# Each measure weighs 1 at its limit. Results under the right model mostly stay within them.
REMOVED = (0.65, 1.12)
STRUCTURE, UNEXPLAINED, SATURATED = 0.1, 0.01, 0.01
# On a busy picture a filter rightly takes only the finest noise, whose structure is about this.
CAUTIOUS = -0.3
# A lighter doubt counts in the order, but is not put in words.
WORTH_SAYING = 0.7
# A wrong model raises these. So many of the batch's own sigmas above its median weigh 1, and no more do.
COMPARED, UNUSUAL = ("removed", "structure", "sharpening"), 5
# Fewer files have no spread to speak of. A Gaussian's upper quartile lies so many sigmas above its median.
FEWEST, QUARTILE = 10, 0.675


@dataclass(frozen=True, order=True)
class Doubt:
    weight: float
    words: str
    ranks: bool = True
    """Whether it counts in the order."""


def doubts_of(outcome: Outcome, strength: float) -> list[Doubt]:
    """The weightiest first. Below a `strength` of 1, less than the noise is meant to be removed."""
    return sorted(_each(outcome, min(strength, 1)), reverse=True)


def oddities(outcomes: Sequence[Outcome]) -> list[float]:
    """How far each one's measures stand out from the batch's, as a weight that counts only in the order.

    The limits allow for every kind of picture. Within one batch, a far smaller departure is telling.
    """
    squares = np.zeros(len(outcomes))
    for name in COMPARED:
        values = np.array([(outcome.measures or {}).get(name) for outcome in outcomes], float)
        if np.isfinite(values).sum() >= FEWEST:
            median, upper = np.nanquantile(values, (0.5, 0.75))
            if upper > median:
                squares += np.fmax((values - median) / (upper - median) * QUARTILE, 0) ** 2
    return [min(math.sqrt(square) / UNUSUAL, 1) for square in squares]


def _each(outcome: Outcome, share: float) -> Iterator[Doubt]:
    measures = outcome.measures or {}
    structure = measures.get("structure") or 0
    if (removed := measures.get("removed")) is not None and outcome.changed is not False:
        low, high = REMOVED
        if removed > 1:
            words = f"What was removed is {removed:.2f} times the noise, so detail may have gone with it."
            yield Doubt(math.log(removed) / math.log(high), words)
        elif removed < share:
            words = f"What was removed is only {removed:.2f} of the noise, which may be overstated."
            whole = min(max(1 - structure / CAUTIOUS, 0), 1)
            yield Doubt(whole * (1 - removed / share) ** 2 / (1 - low) ** 2, words)
    if structure > 0:
        words = f"What was removed holds structure: its neighbouring pixels correlate by {structure:.2f}."
        yield Doubt(structure / STRUCTURE, words)
    if unexplained := measures.get("unexplained"):
        words = f"In {unexplained:.1%} of the pixels the result departs from the data beyond the noise."
        yield Doubt(math.sqrt(unexplained / UNEXPLAINED), words)
    if sharpening := measures.get("sharpening"):
        words = f"Its finest detail is {sharpening:.1f} times the next coarser: too wide a blur rings so."
        yield Doubt((sharpening / RINGING) ** 2, words)
    if (saturated := measures.get("saturated") or 0) > SATURATED:
        # That is the recording's fault, and white paper's nature: it says nothing against the result.
        words = f"{saturated:.1%} of the pixels are saturated, and cannot be measured."
        yield Doubt(WORTH_SAYING, words, ranks=False)
    if outcome.changed is False:
        yield Doubt(1, "It came back unchanged.")
    if any(plan["examples"]["rejected"] or plan["examples"]["outdone"] for plan in outcome.plans):
        yield Doubt(2, "The examples of the index did not suit it, and were not used.")
    elif outcome.warnings and outcome.changed is not False:
        yield Doubt(1, "It drew a warning.")
