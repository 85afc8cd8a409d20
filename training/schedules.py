"""Fit the factors of the NL-Bayes schedules to a folder of clean photographs.

    python -m training.schedules FOLDER [--only white:default stack:fast ...] [--fonts FOLDER...] [--write]

A schedule is fitted as a whole, by least squares on its last step's result, from its present values. Its
patches, strides, searches and variance terms stay. Half of the pictures are held out, and `--write` puts a
fit into snis_cli/restoration/planning/schedules.json only if it does better on those. They are of the same
kind as the others, so run the benchmarks before you keep it. The `correlated` schedules are fitted to the
noise estimator's scenes and sensors, which need `--fonts`.
"""

import argparse
import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from snis_cli import Noise, RestoreSettings
from snis_cli.arrays import Array, Floats
from snis_cli.damage.colour import to_opponent
from snis_cli.imagefile import looks_like_image, open_image
from snis_cli.index.store import builtin_index
from snis_cli.parallel import single_threaded_blas
from snis_cli.restoration.assemble import Estimate, Executor
from snis_cli.restoration.gaussianise import Gaussianised, gaussianised
from snis_cli.restoration.observation import Observation
from snis_cli.restoration.passes.nlbayes import nlbayes
from snis_cli.restoration.passes.run import run
from snis_cli.restoration.passes.temporal import nlbayes_across_planes
from snis_cli.restoration.pipeline import Prepared, prepare
from snis_cli.restoration.plan import Denoise
from snis_cli.restoration.planning.choose import choose
from snis_cli.restoration.planning.presets import SCHEDULES_PATH, Request, for_image, schedule_of
from training.estimator.inflation import UNSEEN, correlated_picture
from training.estimator.scenes import Scenes

Steps = list[dict[str, Any]]
Crops = list["Crop | Recorded"]

# The factors that are fitted where a step names them, with their limits.
LIMITS = {
    "noise_factor": (0.05, 4),
    "threshold": (0.5, 3),
    "noisy_mean_share": (-1.5, 1.5),
    "noisy_share": (0, 1.5),
    "pilot_share": (-1, 1),
    "guide_share": (0, 1),
    "step": (0.1, 2),
}
# Sigmas, in levels of 255, for each kind of schedule that is fitted to white noise.
SIGMAS = {"white": (10, 25, 50), "stack": (15, 25, 35)}
# A simulated stack has so many planes, and moves by one of these numbers of pixels between them.
PLANES, SPEEDS = 8, (0, 0.4, 1, 2.5)
# One crop in so many keeps its colour, since one schedule serves both.
COLOUR_EVERY = 3
# Each crop is the most detailed of so many: blank ones would rule a mean PSNR, and ask only for smoothing.
TRIES = 4
# The change of a factor that gives a derivative. It is large because groups swap members in jumps.
DIFFERENCE = 0.05
# Those of Levenberg's method that are tried in each iteration, as shares of the mean curvature.
DAMPINGS = (0.003, 0.03, 0.3, 3)


@dataclass(frozen=True)
class Crop:
    clean: Floats
    noisy: Gaussianised
    pilot: Estimate
    """What the product has estimated when the schedule starts."""

    def errors(self, kind: str, steps: Steps) -> Floats:
        schedule = schedule_of(steps)
        if kind == "stack":
            result = nlbayes_across_planes(self.noisy, self.pilot, schedule, Executor())
        else:
            sized = for_image(schedule, len(self.clean), self.noisy.sigmas[0])
            result = nlbayes(self.noisy, self.pilot.mean, sized, Executor())
        return (result.mean - self.clean).ravel()


@dataclass(frozen=True)
class Recorded:
    """From a simulated sensor. Its noise is estimated, so the schedule allows for that estimate's errors."""

    clean: Floats
    image: Array
    prepared: Prepared

    @classmethod
    def drawn(cls, scenes: Scenes, side: int, effort: str) -> "Recorded":
        image, clean, *_ = correlated_picture(scenes, side)
        image, settings = image.squeeze(), RestoreSettings(effort=effort)
        return cls(clean.squeeze(), image, prepare(image, builtin_index(), None, settings=settings))

    def errors(self, kind: str, steps: Steps) -> Floats:
        plan = self.prepared.plan

        def with_steps(step: Denoise) -> Denoise:
            channels = 1 if step.colours == "separate" else len(self.prepared.damage.channels)
            return replace(step, groupings=for_image(schedule_of(steps), channels))

        passes = tuple(with_steps(each) if isinstance(each, Denoise) else each for each in plan.passes)
        prepared = replace(self.prepared, plan=replace(plan, passes=passes))
        ((result,),) = prepared.restore_blocks([self.image], [None], builtin_index(), Executor())
        # An error that nobody sees keeps nearly perfect results from ruling the mean.
        errors = (result.mean.clip(0, 255) - self.clean).ravel()
        return np.append(errors, np.sqrt(UNSEEN * len(errors))).astype(np.float32) / 255


def pictures_in(folder: Path) -> Iterator[Floats]:
    for path in filter(looks_like_image, sorted(folder.iterdir())):
        with open_image(path) as image:
            picture = np.atleast_3d(next(iter(image.planes())))
        if picture.dtype != np.uint8:
            raise SystemExit(f"{path} is not of 8 bits")
        yield picture[..., : 3 if picture.shape[2] > 2 else 1] / np.float32(255)


def planes_of(picture: Floats, side: int, count: int, rng: np.random.Generator) -> Floats:
    """(channels, planes, side, side): a random square, which drifts by bilinear interpolation."""
    angle, room = rng.uniform(0, np.pi / 2), side + int(max(SPEEDS) * count) + 1
    if min(picture.shape[:2]) < room:
        raise SystemExit(f"a picture is under {room} pixels a side; lower --side")
    start = rng.integers(0, np.subtract(picture.shape[:2], room) + 1)
    velocity, planes = rng.choice(SPEEDS) * np.array([np.sin(angle), np.cos(angle)]), []
    for number in range(count):
        corner, (down, across) = np.divmod(start + number * velocity, 1)
        part = picture[int(corner[0]) :, int(corner[1]) :][: side + 1, : side + 1]
        part = (1 - down) * part[:-1] + down * part[1:]
        planes.append((1 - across) * part[:, :-1] + across * part[:, 1:])
    return np.ascontiguousarray(np.moveaxis(planes, 3, 0), np.float32)


def detail(planes: Floats) -> float:
    return float(np.abs(np.diff(planes)).mean())


def crop_of(clean: Floats, sigma: float, kind: str, effort: str, rng: np.random.Generator) -> Crop:
    values = clean + rng.normal(0, sigma, clean.shape).astype(np.float32)
    seen = Observation(values, np.ones(values.shape, bool), Noise("gaussian", sigma, peak=1, black=0))
    request = Request(seen, RestoreSettings(effort=effort), whole=True, missing=False, slab=False)
    plan = choose(request, builtin_index())
    if kind == "white":
        plan = replace(plan, passes=tuple(replace(step, groupings=()) for step in plan.passes))
    pilot = run(plan, seen, builtin_index(), Executor())
    return Crop(to_opponent(clean), gaussianised(seen, values), replace(pilot, mean=to_opponent(pilot.mean)))


def least_squares(
    residuals: Callable[[Floats], Floats], start: Floats, limits: Floats, iterations: int
) -> Floats:
    best, errors = start, residuals(start)
    for _ in range(iterations):
        slopes = np.array(
            [(residuals(best + each) - errors) / DIFFERENCE for each in DIFFERENCE * np.eye(len(best))]
        )
        curvature, gradient = slopes @ slopes.T, slopes @ errors
        ridge = np.eye(len(best)) * curvature.diagonal().mean()
        moves = (np.linalg.solve(curvature + damping * ridge, gradient) for damping in DAMPINGS)
        tried = [(best - move).clip(*limits.T).round(2) for move in moves]
        found, left = min(((each, residuals(each)) for each in tried), key=lambda pair: pair[1] @ pair[1])
        if left @ left >= errors @ errors:
            break
        best, errors = found, left
    return best


def fitted(kind: str, steps: Steps, crops: Crops, iterations: int) -> Steps:
    free = [(number, name) for number, step in enumerate(steps) for name in LIMITS if name in step]
    # Over its present error, each crop counts as it does in a mean PSNR.
    scales = [np.linalg.norm(crop.errors(kind, steps)) for crop in crops]

    def steps_with(factors: Floats) -> Steps:
        changed = [dict(step) for step in steps]
        for (number, name), factor in zip(free, factors.tolist(), strict=True):
            changed[number][name] = factor
        return changed

    def residuals(factors: Floats) -> Floats:
        each = zip(crops, scales, strict=True)
        return np.concatenate([crop.errors(kind, steps_with(factors)) / scale for crop, scale in each])

    start = np.array([steps[number][name] for number, name in free], float)
    return steps_with(
        least_squares(residuals, start, np.array([LIMITS[name] for _, name in free]), iterations)
    )


def psnr(kind: str, steps: Steps, crops: Crops) -> float:
    return float(np.mean([-10 * np.log10(np.mean(crop.errors(kind, steps) ** 2)) for crop in crops]))


def as_text(schedules: dict[str, dict[str, Any]]) -> str:
    """JSON with one step a line."""
    entries = (
        f'  "{name}": {{\n    "origin": {json.dumps(entry["origin"])},\n    "steps": [\n'
        + ",\n".join(f"      {json.dumps(step)}" for step in entry["steps"])
        + "\n    ]\n  }"
        for name, entry in schedules.items()
    )
    return "{\n" + ",\n".join(entries) + "\n}\n"


def main(arguments: list[str] | None = None) -> None:
    schedules = json.loads(SCHEDULES_PATH.read_text())
    names = list(schedules)
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "folder", type=Path, help="8-bit pictures whose licence lets a product learn from them"
    )
    parser.add_argument("--only", nargs="+", choices=names, default=names, metavar="KIND:EFFORT")
    parser.add_argument("--fonts", type=Path, nargs="+", default=[], help="folders of TrueType fonts")
    parser.add_argument("--crops", type=int, default=48, help="to fit to; as many again are held out")
    parser.add_argument("--side", type=int, default=96, help="of a crop, in pixels")
    parser.add_argument("--iterations", type=int, default=4)
    parser.add_argument("--write", action="store_true")
    args = parser.parse_args(arguments)
    pictures = list(pictures_in(args.folder))
    if len(pictures) < 2:
        raise SystemExit(f"{args.folder} holds fewer than two pictures")
    fonts = sorted(path for folder in args.fonts for path in folder.glob("*.ttf"))
    if not fonts and any(name.startswith("correlated") for name in args.only):
        raise SystemExit("the correlated schedules need --fonts; give some, or choose others with --only")

    for name in args.only:
        (kind, effort), rng, old = name.split(":"), np.random.default_rng(0), schedules[name]["steps"]
        scenes = None if kind in SIGMAS else Scenes(args.folder, fonts, rng)
        crops: tuple[Crops, Crops] = [], []
        for number, half in np.ndindex(args.crops, 2):
            if scenes:
                crops[half].append(Recorded.drawn(scenes, args.side, effort))
                continue
            own, sigma = pictures[half::2], rng.choice(SIGMAS[kind]) / 255
            picture, count = own[number % len(own)], PLANES if kind == "stack" else 1
            if kind == "stack" or number % COLOUR_EVERY:
                picture = picture.mean(axis=2, keepdims=True)
            clean = max((planes_of(picture, args.side, count, rng) for _ in range(TRIES)), key=detail)
            crops[half].append(crop_of(clean, float(sigma), kind, effort, rng))
        new = fitted(kind, old, crops[0], args.iterations)
        (start, end), (before, after) = ([psnr(kind, steps, half) for steps in (old, new)] for half in crops)
        print(f"{name}: {start:.3f} to {end:.3f} dB where fitted, {before:.3f} to {after:.3f} dB held out")
        if args.write and after > before:
            origin = f"training/schedules.py, on {args.crops} crops of the pictures in '{args.folder.name}'"
            schedules[name] = {"origin": origin, "steps": new}
            SCHEDULES_PATH.write_text(as_text(schedules))


if __name__ == "__main__":
    with single_threaded_blas():
        main()
