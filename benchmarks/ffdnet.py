"""FFDNet's seconds on a folder of grey TIFFs, once torch is loaded: `python -m benchmarks.ffdnet FOLDER`.

FFDNet is by Zhang, Zuo and Zhang (arXiv 1710.04026). Its time does not depend on its weights, so these are
random and its output is dropped. Batch normalisation is folded into the convolutions, as in its release.
"""

import sys
import time
from pathlib import Path

import tifffile
import torch
from torch import nn

LAYERS, FEATURES, REPEATS = 15, 64, 3


def network() -> nn.Module:
    """From the four half-size images and the map of sigma, to the denoised image."""
    layers: list[nn.Module] = []
    for inputs in (5, *[FEATURES] * (LAYERS - 2)):
        layers += [nn.Conv2d(inputs, FEATURES, 3, padding=1), nn.ReLU(inplace=True)]
    return nn.Sequential(*layers, nn.Conv2d(FEATURES, 4, 3, padding=1), nn.PixelShuffle(2))


@torch.inference_mode()
def seconds(images: list[torch.Tensor], layout: torch.memory_format) -> float:
    model = network().to(memory_format=layout)
    times = []
    for _ in range(REPEATS):
        start = time.perf_counter()
        for image in images:
            halves = nn.functional.pixel_unshuffle(image[None, None] / 255, 2)
            sigmas = torch.full_like(halves[:, :1], 0.1)
            model(torch.cat([halves, sigmas], dim=1).contiguous(memory_format=layout))
        times.append(time.perf_counter() - start)
    return min(times)


if __name__ == "__main__":
    noisy = [torch.from_numpy(tifffile.imread(path)) for path in sorted(Path(sys.argv[1]).glob("*.tif"))]
    print(min(seconds(noisy, layout) for layout in (torch.contiguous_format, torch.channels_last)))
