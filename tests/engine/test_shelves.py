from types import SimpleNamespace

import pytest

from snis_cli.engine import shelves


@pytest.fixture(autouse=True)
def small_room(monkeypatch):
    for name, value in {"_shelves": {}, "ROOM": 100, "STALE_ROOM": 25, "EMPTY": 0}.items():
        monkeypatch.setattr(shelves, name, value)


def newly_prepared(key, count, noise=1.0):
    made = []
    for number in range(count):
        shelves.shelf_for(key, noise).kept(number, lambda: made.append(0) or SimpleNamespace(nbytes=10))
    return len(made)


def test_what_does_not_fit_is_prepared_anew_and_the_rest_is_kept():
    assert [newly_prepared("large", 14) for _ in range(3)] == [14, 4, 4]


def test_the_least_recently_used_shelf_makes_room():
    assert [newly_prepared(key, 4) for key in "abacab"] == [4, 4, 0, 4, 0, 2]


def test_the_noises_of_one_map_do_not_drive_each_other_out():
    assert [newly_prepared("a", 4, noise) for noise in (1, 2, 3) * 2] == [4, 4, 4, 0, 0, 2]


def test_the_shelves_that_like_images_go_through_do_not_drive_each_other_out():
    def image():
        shelves.next_image()
        return newly_prepared("small", 4) + newly_prepared("large", 8)

    assert [image() for _ in range(3)] == [12, 2, 2]


def test_little_stays_of_noises_that_the_last_images_did_not_have():
    for key in "abcd":
        shelves.next_image()
        newly_prepared(key, 2)
    assert [newly_prepared(key, 2) for key in "dcba"] == [0, 0, 0, 2]
