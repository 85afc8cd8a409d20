"""The hot loops on one core, against the largest rate that this machine's float32 products reach."""

import math
import time
from collections.abc import Callable, Iterator

import numpy as np
from skimage import data
from threadpoolctl import threadpool_limits

from snis_cli.engine.kernel import weigh
from snis_cli.native import library
from snis_cli.native.nlbayes import Grouping, filter_groups
from snis_cli.restoration.planning.presets import SCHEDULES, for_image

SIGMA = 0.1


def seconds(work: Callable[..., object], *arguments: object) -> float:
    times = []
    for _ in range(5):
        start = time.thread_time()
        work(*arguments)
        times.append(time.thread_time() - start)
    return min(times)


def group_operations(grouping: Grouping, channels: int) -> int:
    """Of one group's search, products and inverse, with no padding, gathering or adding counted."""
    pixels, members = math.prod(grouping.patch), grouping.members
    values, candidates = channels * pixels, math.prod(2 * reach + 1 for reach in grouping.reach)
    solve = min(3 * members**2 * values + 2 * members**3, 2 * members * values**2 + values**3)
    return 2 * (candidates * pixels + solve)


def second_pass_rate(picture: np.ndarray) -> float:
    clean = np.moveaxis(np.atleast_3d(picture / 255), -1, 0)[:, None].astype(np.float32)
    noisy = clean + np.random.default_rng(0).normal(0, SIGMA, clean.shape).astype(np.float32)
    anchors, operations, taken = tuple(map(range, clean.shape[1:])), 0, 0.0
    for grouping in for_image(SCHEDULES["white:default"], len(clean), SIGMA):
        groups = len(grouping.starts(anchors, clean.shape[1:], (0, 0, 0)))
        operations += groups * group_operations(grouping, len(clean))
        taken += seconds(filter_groups, *grouping.mixed(noisy, clean), SIGMA, grouping, anchors)
    return operations / taken


def rows() -> Iterator[tuple[str, str, str]]:
    rng = np.random.default_rng(0)
    with threadpool_limits(1):
        square = rng.random((2000, 2000), np.float32)
        rates = {"float32 matrix product": 2 * 2000**3 / seconds(np.matmul, square, square)}
        for rank in (24, 48, 96):
            patches, examples = rng.random((1024, rank), np.float32), rng.random((2500, rank), np.float32)
            taken = seconds(weigh, patches, examples, examples)
            rates[f"Weighing kernel, {rank} directions"] = 4 * 1024 * 2500 * rank / taken
    rates["Second pass, grey"] = second_pass_rate(data.camera())
    rates["Second pass, colour"] = second_pass_rate(data.astronaut())
    for name, rate in rates.items():
        yield name, f"{rate / 1e9:.0f}", f"{rate / rates['float32 matrix product']:.0%}"


def heading() -> tuple[str, str, str]:
    return f"On one core, with {library.variant()}", "GFLOP/s", "Share"
