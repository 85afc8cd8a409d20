"""Clean pictures for the simulated sensors: crops of free photographs, and drawn ones. From 0 to 1."""

import string
from pathlib import Path

import cv2
import numpy as np
from PIL import Image, ImageDraw, ImageFont

F32 = np.float32


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def pick(rng, chances):
    """A key of `chances`, in proportion to its value."""
    odds = np.cumsum(list(chances.values()))
    return list(chances)[int(np.searchsorted(odds, rng.random() * odds[-1]))]


def white_noise(rng, side, channels=1):
    return rng.standard_normal((side, side, channels), dtype=F32)


def blurred(image, sigma):
    return cv2.GaussianBlur(image, (0, 0), sigma).reshape(image.shape)


def resized(image, side, how=None):
    how = how if how is not None else cv2.INTER_AREA if side < len(image) else cv2.INTER_CUBIC
    return cv2.resize(image, (side, side), interpolation=how).reshape(side, side, -1)


def undulation(rng, side, knots=3):
    """A smooth random surface of about unit deviation."""
    return resized(white_noise(rng, knots), side, cv2.INTER_CUBIC)


def frequencies(side):
    return np.fft.fftfreq(side).astype(F32)[:, None], np.fft.rfftfreq(side).astype(F32)


def with_spectrum(noise, power):
    """Periodic, and of unit deviation."""
    shaped = np.fft.irfft2(
        np.fft.rfft2(noise, axes=(0, 1)) * np.sqrt(power)[..., None], noise.shape[:2], (0, 1)
    )
    return (shaped / (shaped.std() + 1e-12)).astype(F32)


class Scenes:
    def __init__(self, photographs: Path, fonts: list[Path], rng):
        paths = sorted(photographs.glob("*.png"))
        self.photographs = [np.array(Image.open(path).convert("RGB")) for path in paths]
        self.rng, self.fonts = rng, fonts
        # Slow to draw, so each serves many crops, and is replaced now and then.
        self.stock = {self._page: [], self._leaves: []}
        crops = [
            picture[top : top + 96, left : left + 96]
            for picture in self.photographs
            for top in range(0, picture.shape[0] - 95, 48)
            for left in range(0, picture.shape[1] - 95, 48)
        ]
        self.busy_crops = sorted(crops, key=self._busyness, reverse=True)[: len(crops) // 5]

    @staticmethod
    def _busyness(crop):
        grey = crop[..., 1].astype(F32)
        return np.quantile(cv2.blur(cv2.Laplacian(grey, -1) ** 2, (8, 8))[::8, ::8], 0.1)

    def _stocked(self, draw):
        stock = self.stock[draw]
        if len(stock) < 3 or self.rng.random() < 0.06:
            stock.append(draw())
            del stock[:-40]
        return stock[self.rng.integers(len(stock))]

    def _crop(self, picture, side, zoom, how=None):
        taken = int(np.clip(round(side / zoom), 8, min(picture.shape[:2])))
        top, left = (self.rng.integers(length - taken + 1) for length in picture.shape[:2])
        return resized(picture[top : top + taken, left : left + taken].astype(F32) / 255, side, how)

    def photograph(self, side):
        rng = self.rng
        zoom = pick(rng, {1: 3, log_uniform(rng, 1, 3): 2, log_uniform(rng, 0.3, 1): 4})
        how = cv2.INTER_LINEAR if 0.5 < zoom < 1 and rng.random() < 0.4 else None
        return self._crop(self.photographs[rng.integers(len(self.photographs))], side, zoom, how)

    def soft(self, side):
        """As a lens draws it, seen pixel for pixel."""
        rng = self.rng
        source = pick(rng, {"photograph": 8, self.print: 1, self.shapes: 1, self.texture: 1})
        if source == "photograph":
            picture = self.photographs[rng.integers(len(self.photographs))]
            scene = self._crop(picture, side, log_uniform(rng, 0.7, 5))
        else:
            scene = resized(source(max(int(side / rng.uniform(1, 3)), 24)), side)
        return blurred(scene, log_uniform(rng, 0.5, 2.2))

    def texture(self, side):
        """No calm place anywhere: gravel, fur, grass and foliage."""
        rng = self.rng
        kind = pick(rng, {"crops": 5, "leaves": 3, "relief": 2, "product": 2})
        if kind == "relief":
            scene = blurred(self.photograph(side), 2) * np.exp(
                self._relief(side) * F32(log_uniform(rng, 0.05, 0.5))
            )
        elif kind == "leaves":
            leaves = self._crop(self._stocked(self._leaves), side, log_uniform(rng, 0.3, 1))
            contrast = F32(log_uniform(rng, 0.25, 1.4)) * np.exp(0.25 * undulation(rng, side))
            scene = blurred(self.photograph(side), rng.uniform(0.3, 3)) * (2 * leaves.clip(0.02)) ** contrast
        else:
            scene = self._quilt(side)
            if kind == "product":
                scene = np.sqrt((scene * self.photograph(side)).clip(0))
        return scene + (scene - blurred(scene, rng.uniform(0.7, 3))) * F32(max(rng.uniform(-0.8, 1.3), 0))

    def _quilt(self, side):
        """Of busy crops: a few, as in a scene, or one repeated by reflection."""
        rng = self.rng
        wide = int(side / log_uniform(rng, 0.5, 1.05))

        def layer():
            crop = self.busy_crops[rng.integers(len(self.busy_crops))]
            crop = np.pad(crop, [(0, max(wide - 96, 0))] * 2 + [(0, 0)], "symmetric")[:wide, :wide]
            return resized(crop.astype(F32) / 255, side)

        scene = layer()
        for _ in range(rng.integers(3)):
            scene += (layer() - scene) * (6 * undulation(rng, side, 4)).clip(0, 1)
        return scene

    def _relief(self, side):
        """A rough surface, lit from one side, whose roughness differs from place to place."""
        rng = self.rng
        down, across = frequencies(side)
        radii = np.hypot(down, across * F32(log_uniform(rng, 0.4, 2.5)))
        height = with_spectrum(
            white_noise(rng, side), (radii + rng.uniform(0.02, 0.15)) ** -rng.uniform(1.5, 4)
        )
        height = pick(rng, {np.abs: 1, np.tanh: 1, np.square: 1, np.positive: 1})(height)
        lit = height - F32(rng.uniform(0.3, 1)) * np.roll(height, (1, rng.integers(-1, 2)), (0, 1))
        lit = (lit - lit.mean()) * np.exp(
            F32(rng.uniform(0.25, 0.6)) * undulation(rng, side, side // rng.integers(4, 16))
        )
        return (lit / lit.std()).clip(-4, 3)

    def _leaves(self):
        """The dead-leaves model, with leaves from round to hairlike."""
        rng, side = self.rng, 384
        canvas = np.full((side, side, 3), 128, np.uint8)
        least, length = log_uniform(rng, 1.5, 6), log_uniform(rng, 0.3, 10)
        count = int(min(9000, 2 * side**2 / (least**2 * (1 + length))))
        widths = np.minimum(least / np.sqrt(rng.uniform(0.01, 1, count)), 40)
        starts = rng.uniform(0, side, (count, 2))
        flow = undulation(rng, side, 4)[..., 0][tuple(starts.astype(int).T)] * rng.uniform(0, 1.2)
        angles = rng.uniform(0, np.pi) + flow + rng.normal(0, log_uniform(rng, 0.1, 3), count)
        ends = starts + (widths * length * np.array([np.cos(angles), np.sin(angles)])).T
        colours = 128 + 45 * (
            rng.normal(size=(count, 1)) + log_uniform(rng, 0.02, 0.5) * rng.normal(size=(count, 3))
        )
        for start, end, width, colour in zip(
            starts.astype(int).tolist(), ends.astype(int).tolist(), widths, colours.tolist(), strict=True
        ):
            cv2.line(canvas, start, end, colour, round(width))
        return cv2.GaussianBlur(canvas, (0, 0), rng.uniform(0.4, 1.2))

    def _page(self):
        """Ink is 255."""
        rng = self.rng
        size, factor = log_uniform(rng, 8, 30), int(pick(rng, {1: 1, 3: 1}))
        font = ImageFont.truetype(self.fonts[rng.integers(len(self.fonts))], round(size * factor))
        page = Image.new("L", (256 * factor,) * 2)
        letters = list(string.ascii_lowercase + "eeettaaoinns" + " " * 7 + ",.TAS012")
        for top in np.arange(0, 256, size * rng.uniform(1.05, 1.7)):
            line = "".join(rng.choice(letters, int(600 / size * min(rng.uniform(0.3, 4), 1))))
            ImageDraw.Draw(page).text((0, round(top * factor)), line, fill=255, font=font)
        ink = np.array(page)
        if factor > 1:  # Scanned in black and white, and reduced.
            ink = resized(np.where(ink > rng.uniform(50, 200), 255, 0).astype(np.uint8), 256)
        return ink.reshape(256, 256, 1)

    def _inked(self, ink):
        rng = self.rng
        dark, light = (rng.uniform(*ends) + rng.normal(0, 0.04, 3) for ends in ((-0.4, 0.35), (0.65, 1.45)))
        ground, mark = (
            each.clip(0, 1).astype(F32) for each in ((light, dark) if rng.random() < 0.8 else (dark, light))
        )
        return ground + ink * (mark - ground)

    def print(self, side):
        rng = self.rng
        ink = self._crop(self._stocked(self._page), side, pick(rng, {1: 4, rng.uniform(1, 2.5): 1})).clip(
            0, 1
        )
        scene = self._inked(blurred(ink, log_uniform(rng, 0.3, 2)) if rng.random() < 0.3 else ink)
        return scene * (1 - 0.2 * np.abs(undulation(rng, side, 2))) if rng.random() < 0.2 else scene

    def ridges(self, side):
        """Prints of fingers, weaves and fringes."""
        rng = self.rng
        rows, columns = np.indices((side, side, 1), F32)[:2]
        centre, period = rng.uniform(-side, 2 * side, 2).astype(F32), log_uniform(rng, 3.5, 14)
        phase = (
            np.hypot(rows - centre[0], columns - centre[1]) + undulation(rng, side) * F32(rng.uniform(1, 10))
        ) * F32(2 * np.pi / period)
        for row, column in rng.uniform(0, side, (rng.integers(8), 2)).astype(F32):
            phase += np.arctan2(rows - row, columns - column) * F32(rng.choice([-1, 1]))
        rough = blurred(white_noise(rng, side), rng.uniform(0.8, 2.2))
        wave = np.sin(phase) * np.exp(0.3 * undulation(rng, side, 8)) + rough * F32(
            rng.uniform(0, 0.6) / rough.std()
        )
        wave += undulation(rng, side, 5) * F32(rng.uniform(0, 0.6)) + F32(rng.normal(0, 0.3))
        ink = 0.5 + 0.5 * np.tanh(wave * F32(log_uniform(rng, 0.4, 3)))
        if rng.random() < 0.4:
            ink *= (1.5 + 2 * undulation(rng, side)).clip(0, 1)
        ink = ink * (1 + rough / rough.std() * F32(rng.uniform(0, 0.15)))
        return self._inked(blurred(ink, rng.uniform(0.2, 1.1)))

    def specimen(self, side):
        """Beads, stars, fibres or cells on a dark ground."""
        rng = self.rng
        kind = pick(rng, {"beads": 4, "fibres": 2, "cells": 3})
        light = np.zeros((side, side, 1), F32)
        if kind == "beads":
            count = int(log_uniform(rng, 3, 150))
            light[(*rng.integers(side, size=(2, count)), 0)] = np.exp(
                rng.normal(0, rng.uniform(0.2, 1.2), count)
            )
        elif kind == "fibres":
            for _ in range(int(log_uniform(rng, 3, 90))):
                path = rng.uniform(0, side, 2) + np.cumsum(
                    rng.normal(0, 12, 2) + rng.normal(0, 4, (8, 2)), axis=0
                )
                light += cv2.polylines(
                    np.zeros_like(light), [path.astype(np.int32)], False, rng.uniform(0.2, 1)
                )
        else:
            light = self.texture(side).mean(axis=2, keepdims=True).clip(0) ** F32(rng.uniform(1, 3))
            light *= (rng.uniform(0, 1.5) + 2 * undulation(rng, side, 5)).clip(0, 1)
        light = blurred(light, rng.uniform(0.7, 2.2))
        light += blurred(light, 6) * F32(rng.uniform(-2, 2)).clip(0)
        ground = F32(pick(rng, {0: 1, log_uniform(rng, 0.002, 0.2): 2}))
        tint = rng.uniform(0.1, 1, 3).astype(F32)
        return (ground + light / (light.max() + 1e-9) * (1 - ground)) * tint / tint.max()

    def spots(self, side):
        """A crowded field of stars or molecules, each hardly wider than a pixel. The brightest saturate."""
        rng = self.rng
        crowding = log_uniform(rng, 0.002, 0.15) * np.exp(
            max(rng.uniform(-0.7, 0.7), 0) * undulation(rng, side)
        )
        fluxes = rng.exponential(size=crowding.shape) ** rng.uniform(0.3, 2) * (
            rng.random(crowding.shape) < crowding
        )
        light = blurred(fluxes.astype(F32), log_uniform(rng, 0.45, 1.4))
        light *= F32(log_uniform(rng, 0.3, 2.5) / (np.quantile(light, 0.998) + 1e-3))
        haze = blurred(self.photograph(side), 3) * F32(max(rng.uniform(-0.4, 0.3), 0))
        return F32(rng.uniform(0, 0.1)) + haze + light * rng.uniform(0.6, 1, 3).astype(F32)

    def shapes(self, side):
        """Flat or shaded areas with sharp edges, clouds, or nothing."""
        rng = self.rng
        if rng.random() < 0.3:
            radii = np.hypot(*frequencies(side))
            steep = (radii + 0.005) ** -rng.uniform(3, 4.5), 1 / (1 + (radii / rng.uniform(0.04, 0.14)) ** 8)
            clouds = with_spectrum(white_noise(rng, side), steep[rng.integers(2)])
            return self._inked(0.5 + clouds * F32(rng.uniform(0.12, 0.25)))
        canvas = np.full((side, side, 3), rng.random(3), F32)
        for _ in range(int(log_uniform(rng, 0.5, 50))):
            (start, end), colour = (
                rng.integers(side, size=(2, 2)).tolist(),
                (rng.random() + rng.normal(0, 0.15, 3)).tolist(),
            )
            pick(rng, {cv2.rectangle: 1, cv2.line: 1})(
                canvas, start, end, colour, int(log_uniform(rng, 1, 40))
            )
        canvas += undulation(rng, side, rng.integers(2, 7)) * F32(max(rng.uniform(-0.05, 0.1), 0))
        return blurred(canvas, rng.uniform(0.3, 1)) if rng.random() < 0.5 else canvas

    def halftone(self, side):
        rng = self.rng
        grey = self.photograph(side).mean(axis=2, keepdims=True)
        rows, columns = np.indices((side, side, 1), F32)[:2] * F32(2 * np.pi / rng.uniform(4, 10))
        screen = 0.5 + 0.25 * (np.cos(rows + columns) + np.cos(rows - columns))
        return self._inked(blurred((grey < screen).astype(F32), rng.uniform(0.1, 0.9)))

    def varied(self, scene):
        """Turned, recoloured and exposed otherwise."""
        rng = self.rng
        scene = np.rot90(scene, rng.integers(4))[:: rng.choice([1, -1])]
        if rng.random() < 0.3:
            scene = scene[..., rng.permutation(3)]
        scene = scene.clip(0, 1)
        if rng.random() < 0.4:
            scene = scene ** F32(log_uniform(rng, 0.7, 1.5))
        if rng.random() < 0.22:
            contrast = log_uniform(rng, 0.2, 1)
            scene = scene * F32(contrast) + F32((1 - contrast) * rng.uniform(-0.5, 0.7)).clip(0)
        return np.ascontiguousarray(scene, F32)
