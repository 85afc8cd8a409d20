import numpy as np

from snis_cli.batch.jobs.textpage import text_page


def test_a_page_is_filled_with_text_that_follows_the_seed():
    page = text_page(1, (64, 200))
    assert page.shape == (64, 200) and page.dtype == np.uint8
    assert all(0.03 < np.mean(part < 128) < 0.3 for part in (page[:32, :100], page[32:, 100:]))
    assert np.array_equal(page, text_page(1, (64, 200)))
    assert not np.array_equal(page, text_page(2, (64, 200)))
