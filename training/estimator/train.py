"""Train the network on the shards that `simulate` wrote. The first shard is held out.

python -m training.estimator.train WORK [--steps N] [--start WEIGHTS.npz]
"""

import argparse
import time
from pathlib import Path

import numpy as np
import torch
from torch.nn import functional

from snis_cli.damage.spectrum import DIRECTIONS, RINGS, polar_knots
from snis_cli.diagnosis.estimator.network import ROUNDS, TRAITS, Network
from training.estimator.simulate import CELLS, band_means

# Numbers in the state of a cell and of the image, in a hidden layer, and ways of attending.
CELL, IMAGE, HIDDEN, HEADS = 112, 176, 176, 4
BATCH, RATE, DECAY = 80, 2e-3, 0.2
# A spectrum's power counts from this share of its mean.
FAINT = 0.02
GRID = 40
SEEN_CELLS, BY_CELL = (40, 48, 56), ("cells", "positions", "levels", "variances", "counted")


class TorchNetwork(Network):
    xp = torch

    def dense(self, name, values):
        return functional.linear(values, self.weights[f"{name}_kernel"], self.weights[f"{name}_bias"])

    def rectified(self, values):
        return values.relu()


def initial_weights(per_cell, per_image):
    layers = {
        "image": (per_image, IMAGE),
        "read": (per_cell, 256),
        "tell": (per_image, 256),
        "embed": (256, CELL),
        "skip": (per_cell, CELL),
        "local": (CELL, 4),
        "conclude": (IMAGE, 256),
        "summary": (256, len(TRAITS) + 4),
        "outline": (IMAGE, len(TRAITS) + 4),
        "spectra": (256, 3 * len(RINGS) * (DIRECTIONS + 1)),
    }
    for at in range(ROUNDS):
        layers |= {
            f"vote{at}": (CELL, HEADS + 2),
            f"pool{at}": (HEADS * CELL, HIDDEN),
            f"recall{at}": (IMAGE, HIDDEN),
            f"think{at}": (HIDDEN, IMAGE),
            f"mix{at}": (CELL + 48, HIDDEN),
            f"hear{at}": (IMAGE, HIDDEN),
            f"update{at}": (HIDDEN, CELL),
        }
    weights = {}
    for name, (inputs, outputs) in layers.items():
        quiet = name.startswith(("update", "think", "local", "summary", "outline", "spectra"))
        weights[f"{name}_kernel"] = torch.randn(outputs, inputs) * (0.1 if quiet else 0.6) / inputs**0.5
        weights[f"{name}_bias"] = torch.zeros(outputs)
    return weights


def _spectrum_matrices():
    """From a table's logarithms to a grid of frequencies; and from their power to the stored bands."""
    knots, weights = polar_knots(np.fft.fftfreq(GRID), np.fft.rfftfreq(GRID))
    spread = (
        (np.eye(len(RINGS) * DIRECTIONS)[knots] * weights[..., None]).sum(axis=0).reshape(knots[0].size, -1)
    )
    return torch.tensor(spread.T).float(), torch.tensor(band_means(GRID))


SPREAD, BANDS = _spectrum_matrices()
# The lowest rings hold few frequencies, whose power is a matter of chance.
RING_WEIGHTS = torch.tensor([0.0, 0.6, 1, 1, 1, 1, 1])[:, None]


def laplace(errors, log_scales):
    """Absolute errors, which count more where they can be small; and the likelihood of their scale."""
    scales = log_scales.exp() + 0.02
    return functional.smooth_l1_loss(
        errors, 0 * errors, reduction="none", beta=0.04
    ) / scales.detach().sqrt() * 0.5 + 0.1 * (errors.detach().abs() / scales + scales.log())


def losses(network, batch):
    """Each a mean over one picture; and the error of its log variance."""
    with torch.autocast("cpu", torch.bfloat16):
        outputs = network(batch["cells"], batch["image"], batch["positions"], batch["levels"])
    variances, errors, spectra, traits, summary = (each.float() for each in outputs[:5])
    floor, counted, truth = batch["floor"], batch["counted"], batch["variances"]
    colour, present = batch["image"][:, :1], batch["traits"][:, 0]
    channels = torch.cat([1 + 0 * colour, colour, colour], 1)
    channels = channels / channels.sum(1, keepdim=True)

    def over_cells(values):
        return ((values * channels[:, None]).sum(2) * counted).sum(1) / (counted.sum(1) + 1e-6)

    # An estimate below the floor is as good as none, but is drawn back slowly.
    misses = torch.maximum(variances, floor[:, None, None] + 0.1 * (variances - floor[:, None, None])) - truth
    mean_miss = 3 * summary[:, 0] - (over_cells(truth.exp()) + 1e-12).log()
    table = spectra[..., :1] + spectra[..., 1:] - spectra[..., 1:].mean(-1, keepdim=True)
    bands = (table.flatten(2).clamp(max=8) @ SPREAD).exp() @ BANDS
    found, wanted = ((each.view(table.shape) + FAINT) for each in (bands, batch["spectra"]))
    by_band = functional.smooth_l1_loss(found.log(), wanted.log(), reduction="none", beta=0.5) * RING_WEIGHTS
    by_ring = (found.mean(-1).log() - wanted.mean(-1).log()).abs() * (
        RING_WEIGHTS[:, 0] + 0.3 * (RING_WEIGHTS[:, 0] == 0)
    )
    smooth = 0.02 * spectra[..., 1:].abs().mean((2, 3)) + 0.05 * spectra[:, :, 0, 1:].abs().mean(2)
    wrong = functional.binary_cross_entropy_with_logits(traits, batch["traits"], reduction="none")
    # A few bright beads decide a gain, so cells unlike the others count for more.
    rarity = 1 + (truth - truth.median(1, keepdim=True).values).abs().clamp(max=3)
    noisy = 0.3 + 0.7 * present
    return {
        "cells": noisy * over_cells(rarity * laplace(misses, errors[..., None])),
        "mean": noisy * 0.3 * laplace(mean_miss, summary[:, 1] - 1),
        "spectra": 0.7 * present * ((by_band.mean((2, 3)) + by_ring.mean(2) + smooth) * channels).sum(1),
        "traits": 0.25 * (wrong[:, 0] + wrong[:, 1] * present) + 0.1 * present * wrong[:, 2:].sum(1),
        "shares": 0.5 * present * (summary[:, 2:] + 1 - batch["shares"]).abs().mean(1),
    }, over_cells(misses.detach())


def orthogonalised(gradients):
    """Muon's step, by Newton-Schulz iteration, for a stack of matrices."""
    tall = gradients.shape[1] > gradients.shape[2]
    x = (gradients.mT if tall else gradients).bfloat16()
    x = x / (x.norm(dim=(1, 2), keepdim=True) + 1e-12)
    for _ in range(5):
        gram = x @ x.mT
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return x.mT if tall else x


class Optimiser:
    """Muon for the wide kernels, and Adam for the rest."""

    def __init__(self, weights):
        self.groups, rest = {}, []
        for each in weights.values():
            (
                self.groups.setdefault(each.shape, []) if each.dim() == 2 and min(each.shape) > 20 else rest
            ).append(each)
        self.momenta = {shape: torch.zeros(len(group), *shape) for shape, group in self.groups.items()}
        self.adam = torch.optim.Adam(rest, betas=(0.9, 0.98), fused=True)

    @torch.no_grad()
    def step(self, rate):
        self.adam.param_groups[0]["lr"] = rate / 2
        self.adam.step()
        for shape, group in self.groups.items():
            gradients = torch.stack([each.grad for each in group])
            steps = orthogonalised(gradients.lerp_(self.momenta[shape].lerp_(gradients, 0.07), 0.93))
            for each, step in zip(group, steps, strict=True):
                each.mul_(1 - rate * DECAY).sub_(step, alpha=rate * 0.2 * max(shape) ** 0.5)


def load(path):
    with np.load(path) as shard:
        return {
            name: shard[name] if name == "name" else torch.from_numpy(shard[name]) for name in shard.files
        }


def batch_of(shards, rng):
    """From several shards, since each had its own stock of pages and leaves."""
    parts = [
        (shards[at], torch.from_numpy(rng.integers(len(shards[at]["name"]), size=BATCH // 4)))
        for at in rng.integers(len(shards), size=4)
    ]
    batch = {
        name: torch.cat([shard[name][rows] for shard, rows in parts]) for name in shards[0] if name != "name"
    }
    # Other cells and a little noise each time, so that the pictures are not learnt by heart.
    some = torch.from_numpy(rng.permutation(CELLS)[: rng.choice(SEEN_CELLS)])
    batch = {name: (each[:, some] if name in BY_CELL else each).float() for name, each in batch.items()}
    return batch | {
        "image": batch["image"] + 0.03 * torch.randn_like(batch["image"]) * (batch["image"] % 1 != 0)
    }


@torch.no_grad()
def report(network, shard, by_name=False):
    parts, misses = losses(network, {name: each.float() for name, each in shard.items() if name != "name"})
    print(", ".join(f"{name} {part.mean():.3f}" for name, part in parts.items()), flush=True)
    for side in (0, 1) if by_name else ():
        names = np.array([name.split(", ")[side] for name in shard["name"]])
        for name in np.unique(names):
            errors = np.abs(misses.numpy()[names == name]) / 2
            print(f"  {name:22} median and 90% of the error in log sigma:", np.quantile(errors, [0.5, 0.9]))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("work", type=Path)
    parser.add_argument("--steps", type=int, default=37_000)
    parser.add_argument("--start", type=Path, help="go on from these weights")
    args = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    torch.manual_seed(0)
    shards, rng, started = {}, np.random.default_rng(0), time.process_time()
    held_out = load(args.work / "shard-000.npz")
    weights = initial_weights(held_out["cells"].shape[2], held_out["image"].shape[1])
    if args.start:
        weights |= {name: each.float() for name, each in load(args.start).items() if name in weights}
    network = TorchNetwork({name: each.requires_grad_() for name, each in weights.items()})
    optimiser, recent = Optimiser(weights), []
    for step in range(1, args.steps + 1):
        if step % 200 == 1:  # Shards may still be arriving.
            shards |= {
                path: load(path) for path in sorted(args.work.glob("shard-*.npz"))[1:] if path not in shards
            }
        loss = sum(losses(network, batch_of(list(shards.values()), rng))[0].values()).mean()
        for each in weights.values():
            each.grad = None
        loss.backward()
        if torch.nn.utils.clip_grad_norm_(weights.values(), 1.0, foreach=True).isfinite():
            optimiser.step(RATE * min(step / 100, 1, 1.25 * (1 - step / args.steps) + 0.005))
        recent.append(loss.item())
        if step % 500 == 0 or step == args.steps:
            print(f"step {step}, {time.process_time() - started:.0f} s: {np.mean(recent[-500:]):.3f}")
            report(network, held_out, step == args.steps)
            np.savez(
                args.work / "network.npz",
                **{name: each.detach().half().numpy() for name, each in weights.items()},
            )


if __name__ == "__main__":
    main()
