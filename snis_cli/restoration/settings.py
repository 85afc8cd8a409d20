"""What to undo besides noise, how hard to work on it, and by which method."""

from dataclasses import dataclass

from snis_cli.bayer.patterns import PATTERNS
from snis_cli.damage.operator import Operator
from snis_cli.errors import SettingsError

_CHOICES: dict[str, tuple[str | None, ...]] = {
    "method": ("guided", "paper", "uniform", "exact"),
    "effort": ("fast", "default", "best"),
    "estimate": ("patch", "center"),
    "planes": ("auto", "together", "apart"),
    "mosaic": (None, *PATTERNS, "none"),
}
# In the units of the flags. Beyond these, a value is more likely a slip than a wish.
_RANGES = {
    "stride": (1, 32),
    "seed": (0, 2**32 - 1),
    "probes": (1, 10**7),
    "samples": (1, 10**7),
    "iterations": (1, 1000),
    "strength": (0, 4),
    "colour_strength": (0, 4),
    "upscale": (1, 8),
}
# Twice the examples of the largest usual index.
MOST_UNIFORM = 2_000_000


@dataclass(frozen=True)
class RestoreSettings:
    """What is left as None follows from the method and the effort."""

    method: str = "guided"
    """`guided`, the paper's sampler `paper`, or its references `uniform` and `exact`."""
    effort: str = "default"
    """`fast`, `default` or `best`; for `guided`."""
    estimate: str = "patch"
    """Average whole patches, or take each pixel from the `center` of its own."""
    stride: int | None = None
    """Pixels between neighbouring patches."""
    seed: int = 0
    probes: int | None = None
    """The paper's M: examples tried to find the mixture."""
    samples: int | None = None
    """The paper's N: examples drawn for the estimate. For `guided`, the most from each cluster."""
    iterations: int | None = None
    """The paper's L: alternations between mixture and estimate."""
    strength: float = 1.0
    """Lower keeps more grain and faint detail, higher smooths more, and 0 removes no noise."""
    nodata: float | None = None
    """Pixels of this value are outside the picture: they inform nothing, and come back unchanged."""
    mosaic: str | None = None
    """The colours of the first 2 x 2 pixels of a raw frame, such as `RGGB`; or `none`."""
    despeckle: bool = False
    """Find hot, dead and dusty pixels, and treat them as missing."""
    blur: float | str | None = None
    """The standard deviation of a Gaussian blur to undo, in output pixels; or `auto`."""
    upscale: int = 1
    """The output has this many times the sides."""
    planes: str = "auto"
    """Whether the planes of a stack inform each other: `together`, `apart`, or `auto`."""
    colour_strength: float | None = None
    """`strength` for the colour differences alone; by default the same."""
    destripe: bool = False
    """Also remove an offset of each row or column."""
    flatten: bool = False
    """Make a page's background even and white."""

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise SettingsError(
                    f"--{name} {getattr(self, name)!r} is unknown; give {', '.join(filter(None, choices))}"
                )
        for name, (low, high) in _RANGES.items():
            value = getattr(self, name)
            if value is not None and not low <= value <= high:
                raise SettingsError(
                    f"--{name.replace('_', '-')} {value} is out of range; give {low} to {high}"
                )
        if not Operator.of(self.blur, None, self.upscale).is_identity and self.method != "guided":
            raise SettingsError(f"--method {self.method} undoes only noise; drop it, or --blur and --upscale")
        if self.flatten and (self.method != "guided" or self.planes == "together" or self.mosaic in PATTERNS):
            raise SettingsError("--flatten is for single pages; drop it, or --method, --planes and --mosaic")
        if self.flatten:  # Each page has a paper of its own.
            object.__setattr__(self, "planes", "apart")
        if self.method != "paper" and (self.probes or self.iterations):
            raise SettingsError("--probes and --iterations belong to --method paper; add it or drop them")
        if self.method == "uniform" and (self.samples or 0) > MOST_UNIFORM:
            raise SettingsError(f"--samples {self.samples} is over {MOST_UNIFORM}; --method exact is quicker")
        if self.method == "exact" and self.samples:
            raise SettingsError("--method exact weighs every example; drop --samples")
        if self.estimate == "center" and (self.stride or 1) > 1:
            raise SettingsError("--estimate center needs a patch around every pixel; drop --stride")
