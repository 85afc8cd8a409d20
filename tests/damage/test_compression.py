import io

import numpy as np
import pytest
from pictures import PAGE, PHOTO, noisy
from PIL import Image

from snis_cli.damage.compression import compressed, quality_of


def by_libjpeg(picture, quality):
    Image.fromarray(picture).save(file := io.BytesIO(), "JPEG", quality=quality)
    return np.array(Image.open(file), np.float32)


@pytest.mark.parametrize("quality", [8, 30, 75])
def test_it_does_what_libjpeg_does_and_finds_that_in_a_crop(quality):
    ours, theirs = compressed(PHOTO * np.float32(1), quality).clip(0, 255), by_libjpeg(PHOTO, quality)
    assert np.median(np.abs(ours - theirs)) < 0.5 and np.abs(ours - theirs).mean() < 1
    assert abs(quality_of(by_libjpeg(PAGE, quality)[3:, 5:]) - quality) <= 1


def test_no_table_shows_where_there_was_none():
    assert [quality_of(each) for each in (PAGE * 1.0, noisy(PAGE, 10), np.zeros((40, 40)))] == [None] * 3
