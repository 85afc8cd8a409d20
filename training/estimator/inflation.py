"""Learn how far the filters should overstate a correlated noise, from the engine's simulated results.

python -m training.estimator.inflation PHOTOGRAPHS WORK --fonts FOLDER... [--shards FIRST LAST] [-o OUT.npz]

Each shard of trials that WORK lacks is made first, so remove them after training again.
With `-o`, a last layer is fitted to all of them, and is
written there with the rest of WORK/network.npz.
"""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np

from snis_cli import Noise, restore
from snis_cli.damage.colour import to_opponent
from snis_cli.diagnosis.estimator import network
from snis_cli.diagnosis.estimator.estimate import fitted_model
from snis_cli.diagnosis.estimator.reading import read
from training.estimator.pairs import draw_pair
from training.estimator.simulate import scenes_for, source_options

SHARD, SIDE = 50, 120
# Seeds from here on, which the network's own shards do not reach.
FIRST_SEED = 10_000
# Factors, and shares of the way to white, for the brightness and the colour alike.
SETTINGS = np.array(
    [(0.6, 0), (0.95, 0), (1.3, 0), (0.85, 0.14), (1.25, 0.14), (1.8, 0.14), (0.95, 0.36), (1.45, 0.36)]
)
# In squared levels of 8 bits: an error that nobody sees.
UNSEEN = 1.0
# A dB that a picture loses counts this many times more than one that it fails to gain.
HARM = 4.0
OUTPUTS = 2 * len(SETTINGS) + 1
# In dB. Settings that do about as well share the choice, and their mean is taken.
TEMPERATURE = 0.1
# The share of the pictures whose error the uncertainty should not understate.
COVERED = 0.95
RIDGE, FOLDS = 0.005, 5


def errors_of(image, clean):
    """The mean squares in the brightness and in the colour. They add up to that of a channel."""
    squares = np.mean(to_opponent(np.moveaxis(image.reshape(clean.shape) - clean, 2, 0)) ** 2, axis=(1, 2))
    return squares[0], squares[1:].sum()


def correlated_picture(scenes, side):
    """The next in which the network finds such a noise: it, its truth, that reading and noise, and a name."""
    while True:
        exposure, kind, sensor = draw_pair(scenes, side)
        image, clean = exposure.observed * 255, exposure.clean * 255
        if exposure.step != 1 / 255:
            continue
        image = image.round().astype(np.uint8)
        planes = np.moveaxis(image, 2, 0)
        reading = read(planes, np.ones(planes.shape, bool))
        if reading and "present" in reading.traits and (noise := fitted_model(reading, Noise())).spectrum:
            return image, clean, reading, replace(noise, peak=255, black=0), f"{sensor}, {kind}"


def trial(scenes):
    image, clean, reading, noise, name = correlated_picture(scenes, SIDE)
    results = [restore(image.squeeze(), None, replace(noise, inflation=[row]), jobs=1) for row in SETTINGS]
    return {
        "name": name,
        "state": reading.outputs.state,
        "before": sum(errors_of(image, clean)),
        "errors": [errors_of(result.image.clip(0, 255), clean) for result in results],
        "reported": [np.mean(result.uncertainty**2) for result in results],
        "variance": np.mean(noise.variance(clean)),
    }


def fitted_layer(states, trials, ridge=RIDGE):
    """Log odds of each setting, for the brightness and for colour; and the log of the residual share."""
    import torch

    def column(name):
        return torch.tensor(np.array([each[name] for each in trials])).float()

    errors, reported, variance = column("errors"), column("reported"), column("variance")
    # By the setting for the brightness, and that for colour.
    errors = errors[:, :, None, 0] + errors[:, None, :, 1] + UNSEEN
    gains = 10 * ((column("before")[:, None, None] + UNSEEN) / errors).log10()
    costs = -gains + HARM * (-gains).relu()
    mean, scale = states.mean(axis=0), np.sqrt(states.var(axis=0).mean())
    inputs = torch.tensor((states - mean) / scale).float()

    def chances(outputs):
        brightness, colour = outputs[:, :-1].view(len(outputs), 2, -1).softmax(2).unbind(1)
        return brightness[:, :, None] * colour[:, None]

    def fit(rows):
        kernel = torch.zeros(OUTPUTS, inputs.shape[1], requires_grad=True)
        bias = torch.zeros(OUTPUTS, requires_grad=True)
        adam = torch.optim.Adam([kernel, bias], 0.01)
        for _ in range(400):
            outputs = inputs[rows] @ kernel.T + bias
            chosen = chances(outputs)
            cost = (chosen * (costs[rows] + TEMPERATURE * (chosen + 1e-9).log())).sum((1, 2))
            # The uncertainty follows the result, and has no say in it.
            chosen = chosen.detach()
            claimed = (chosen.sum(2) * reported[rows]).sum(1) + outputs[:, -1].exp() * variance[rows] + UNSEEN
            shortfall = (chosen * errors[rows].log()).sum((1, 2)) - claimed.log()
            loss = cost + torch.maximum(COVERED * shortfall, (COVERED - 1) * shortfall)
            adam.zero_grad()
            (loss.mean() + ridge * kernel.square().sum()).backward()
            adam.step()
        return kernel.detach(), bias.detach()

    rows, held_out = np.arange(len(trials)), torch.zeros(len(trials))
    for fold in range(FOLDS):
        (kernel, bias), left = fit(rows[rows % FOLDS != fold]), rows[rows % FOLDS == fold]
        held_out[left] = (chances(inputs[left] @ kernel.T + bias) * gains[left]).sum((1, 2))
    for name, each in (
        ("the best single setting", gains.flatten(1)[:, gains.mean(0).argmax()]),
        ("held out", held_out),
    ):
        print(f"{name}: {each.mean():.2f} dB gained; {(each < -0.3).float().mean():.1%} lose 0.3 dB")
    kernel, bias = (each.numpy() for each in fit(rows))
    return kernel / scale, bias - kernel @ mean / scale


def main():
    parser = source_options(__doc__)
    parser.add_argument("--shards", type=int, nargs=2, default=(0, 20), help=f"of {SHARD} pictures each")
    parser.add_argument("-o", "--output", type=Path)
    args = parser.parse_args()
    with np.load(args.work / "network.npz") as stored:
        weights = dict(stored, inflation_settings=SETTINGS)
    width = len(weights["conclude_bias"])
    untrained = args.work / f"untrained-{args.shards[0]}.npz"
    np.savez(
        untrained, **weights, inflation_kernel=np.zeros((OUTPUTS, width)), inflation_bias=np.zeros(OUTPUTS)
    )
    network.WEIGHTS = untrained
    for shard in range(args.shards[0], args.shards[1] + 1):
        if not (path := args.work / f"trials-{shard:03}.pickle").exists():
            scenes = scenes_for(args, FIRST_SEED + shard)
            path.write_bytes(pickle.dumps([trial(scenes) for _ in range(SHARD)]))
    if args.output:
        trials = [
            each for path in sorted(args.work.glob("trials-*")) for each in pickle.loads(path.read_bytes())
        ]
        states = np.array([each["state"] for each in trials])
        kernel, bias = fitted_layer(states, trials)
        np.savez(args.output, **weights, inflation_kernel=kernel, inflation_bias=bias)


if __name__ == "__main__":
    main()
