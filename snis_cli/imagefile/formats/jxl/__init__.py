"""JPEG XL, through the libjxl that comes with imagecodecs."""

from snis_cli.imagefile.formats.jxl.codec import JxlFile as read
from snis_cli.imagefile.formats.jxl.codec import write

__all__ = ["read", "write"]
