import pytest

from snis_cli.imagefile import uncompressed, windows
from snis_cli.imagefile.formats.tiff import writer


@pytest.fixture(params=["held", "streamed"])
def small_and_large(request, monkeypatch):
    """Runs a test a second time with limits so low that its tiny files take the path of huge ones."""
    if request.param == "streamed":
        monkeypatch.setattr(uncompressed, "HELD_BYTES", 0)
        monkeypatch.setattr(uncompressed, "_MAPPED_BYTES", 100)
        monkeypatch.setattr(windows, "_BAND_PIXELS", 50)
        monkeypatch.setattr(writer, "_STRIP_BYTES", 100)
