"""The hot loops on one core, against the rate of numpy's float32 matrix product."""

import math
import time
from collections.abc import Callable

import numpy as np
from skimage import data
from threadpoolctl import threadpool_info, threadpool_limits

from benchmarks.sets import Sets, Table
from snis_cli.engine.kernel import weigh
from snis_cli.native.nlbayes import Grouping, filter_groups
from snis_cli.restoration.planning.presets import SCHEDULES, for_image

SIGMA = 0.1
# The directions in which patches are compared with examples.
RANK = 48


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


def table(sets: Sets) -> Table:
    rng, side = np.random.default_rng(0), 500 if sets.quick else 2000
    with threadpool_limits(1):
        square = rng.random((side, side), np.float32)
        product = 2 * side**3 / seconds(np.matmul, square, square)
    # So alike that no weight is negligible, and the kernel can skip nothing.
    patches, examples = (0.1 * rng.random((count, RANK), np.float32) for count in (1024, 2500))
    grey, colour = (sets.chosen([picture])[0] for picture in (data.camera(), data.astronaut()))
    blas = next((each for each in threadpool_info() if each["user_api"] == "blas"), {})
    kernels = f"{blas.get('internal_api', 'numpy')} {blas.get('architecture', '')}".strip()
    rates = {
        f"Matrix product, {kernels}": product,
        "Weighing examples": 4 * len(patches) * examples.size / seconds(weigh, patches, examples, examples),
        "NL-Bayes, grey": second_pass_rate(grey),
        "NL-Bayes, colour": second_pass_rate(colour),
    }
    yield ["One core, float32", "GFLOP/s", "Share"]
    for name, rate in rates.items():
        yield [name, f"{rate / 1e9:.0f}", f"{rate / product:.0%}"]
