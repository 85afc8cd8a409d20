"""Learn how far the filters should overstate a correlated noise, from the engine's simulated results.

python -m training.estimator.inflation PHOTOGRAPHS WORK --fonts FOLDER... [--shards FIRST LAST] [-o OUT.npz]

Each shard of trials that WORK lacks is made first. With `-o`, a last layer is fitted to all of them, and is
written there with the rest of WORK/network.npz.
"""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np

from snis_cli import restore
from snis_cli.damage.colour import to_opponent
from snis_cli.diagnosis.estimator import network
from snis_cli.diagnosis.estimator.reading import read
from training.estimator.pairs import draw_pair
from training.estimator.simulate import scenes_for, source_options

SHARD, SIDE = 50, 120
# Seeds from here on, which the network's own shards do not reach.
FIRST_SEED = 10_000
# Factors, and shares of the way to white, for the brightness and the colour alike.
SETTINGS = np.array(
    [(0.45, 0), (0.9, 0), (1.7, 0), (0.7, 0.09), (1.3, 0.09), (2.4, 0.09), (0.45, 0.36), (1.1, 0.36)]
)
# In squared levels of 8 bits: an error that nobody sees.
UNSEEN = 1.0
# A dB that a picture loses counts this many times more than one that it fails to gain.
HARM = 4.0
# Of the log factors on the brightness and on colour; of the roots of their shares; and of the residual share.
RANGES = np.array([[-0.9, -0.9, 0, 0, 0], [0.9, 0.9, 0.6, 0.6, 1.5]])
RIDGE, FOLDS = 0.02, 5


def errors_of(image, clean):
    """The mean squares in the brightness and in the colour. They add up to that of a channel."""
    squares = np.mean(to_opponent(np.moveaxis(image.reshape(clean.shape) - clean, 2, 0)) ** 2, axis=(1, 2))
    return squares[0], squares[1:].sum()


def trial(scenes):
    """Of the next picture in which the network finds a correlated noise."""
    while True:
        exposure, kind, sensor = draw_pair(scenes, SIDE)
        image, clean = exposure.observed * 255, exposure.clean * 255
        if exposure.step != 1 / 255:
            continue
        image = image.round().astype(np.uint8)
        reading = reading_of(image)
        if reading is None or "white" in reading.traits:
            continue
        noise = restore(image.squeeze(), uncertainty=False, jobs=1).noise
        if noise.spectrum:
            break
    results = [restore(image.squeeze(), None, replace(noise, inflation=[row]), jobs=1) for row in SETTINGS]
    return {
        "name": f"{sensor}, {kind}",
        "image": image,
        "before": sum(errors_of(image, clean)),
        "errors": [errors_of(result.image.clip(0, 255), clean) for result in results],
        "reported": [np.mean(result.uncertainty**2) for result in results],
        "variance": np.mean(noise.variance(clean)),
    }


def reading_of(image):
    planes = np.moveaxis(image, 2, 0)
    return read(planes, np.ones(planes.shape, bool))


def quadratic(log_factor, root_share):
    return [1 + 0 * log_factor, log_factor, root_share, log_factor**2, log_factor * root_share, root_share**2]


def fitted_layer(states, trials, ridge):
    """The kernel and the bias; and a function from rows of `trials` to their gains in dB under that layer."""
    import torch

    def column(name):
        return torch.tensor(np.array([each[name] for each in trials])).float()

    # Between the settings that were tried, logarithms are taken to be quadratic.
    solve = torch.tensor(
        np.linalg.pinv(np.array(quadratic(np.log(SETTINGS[:, 0]), SETTINGS[:, 1] ** 0.5)).T)
    ).float()
    errors = solve @ (column("errors") + UNSEEN / 2).log()
    reported = solve @ column("reported").log()[..., None]
    before, variance = column("before") + UNSEEN, column("variance")
    mean, scale = states.mean(axis=0), np.sqrt(states.var(axis=0).mean())
    inputs, (low, high) = (
        torch.tensor((states - mean) / scale).float(),
        torch.tensor(RANGES).float(),
    )

    def outcome(kernel, bias, rows):
        chosen = low + (high - low) * (inputs[rows] @ kernel.T + bias).sigmoid()
        terms = torch.stack(quadratic(chosen[:, 0:2], chosen[:, 2:4]), 1)
        error = (terms * errors[rows]).sum(1).exp().sum(1)
        claimed = (terms[..., :1] * reported[rows]).sum(1).exp()[:, 0] + chosen[:, 4] * variance[rows]
        return 10 * (before[rows] / error).log10(), ((claimed + UNSEEN) / error).log()

    def fit(rows):
        kernel, bias = torch.zeros(5, inputs.shape[1], requires_grad=True), torch.zeros(5, requires_grad=True)
        adam = torch.optim.Adam([kernel, bias], 0.01)
        for _ in range(400):
            gains, _ = outcome(kernel, bias, rows)
            # The uncertainty follows the result, and has no say in it. Too narrow is worse than too wide.
            frozen = [torch.cat([each[:4].detach(), each[4:]]) for each in (kernel, bias)]
            misses = outcome(*frozen, rows)[1]
            loss = -gains + HARM * (-gains).relu() + misses.abs() - 0.6 * misses
            adam.zero_grad()
            (loss.mean() + ridge * kernel.square().sum()).backward()
            adam.step()
        return kernel.detach(), bias.detach()

    rows, held_out = np.arange(len(trials)), torch.zeros(len(trials))
    for fold in range(FOLDS):
        held_out[rows % FOLDS == fold] = outcome(
            *fit(rows[rows % FOLDS != fold]), rows[rows % FOLDS == fold]
        )[0]
    plain = 10 * (before / errors[:, 0].exp().sum(1)).log10()
    for name, gains in (("without inflation", plain), ("with it, held out", held_out)):
        print(f"{name}: {gains.mean():.2f} dB gained; {(gains < -0.3).float().mean():.1%} lose 0.3 dB")
    kernel, bias = (each.numpy() for each in fit(rows))
    return kernel / scale, bias - kernel @ mean / scale


def main():
    parser = source_options(__doc__)
    parser.add_argument("--shards", type=int, nargs=2, default=(0, 29), help=f"of {SHARD} pictures each")
    parser.add_argument("--ridge", type=float, default=RIDGE)
    parser.add_argument("-o", "--output", type=Path)
    args = parser.parse_args()
    with np.load(args.work / "network.npz") as stored:
        weights = dict(stored, inflation_ranges=RANGES)
    width = len(weights["conclude_bias"])
    untrained = args.work / f"untrained-{args.shards[0]}.npz"
    np.savez(untrained, **weights, inflation_kernel=np.zeros((5, width)), inflation_bias=np.zeros(5))
    network.WEIGHTS = untrained
    for shard in range(args.shards[0], args.shards[1] + 1):
        if not (path := args.work / f"trials-{shard:03}.pickle").exists():
            scenes = scenes_for(args, FIRST_SEED + shard)
            path.write_bytes(pickle.dumps([trial(scenes) for _ in range(SHARD)]))
    if args.output:
        trials = [
            each for path in sorted(args.work.glob("trials-*")) for each in pickle.loads(path.read_bytes())
        ]
        states = np.array([reading_of(each["image"]).outputs.state for each in trials])
        kernel, bias = fitted_layer(states, trials, args.ridge)
        np.savez(args.output, **weights, inflation_kernel=kernel, inflation_bias=bias)


if __name__ == "__main__":
    main()
