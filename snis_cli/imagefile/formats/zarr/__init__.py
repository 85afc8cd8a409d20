"""OME-Zarr, through zarr. The whole folder is one file, with all the images of a plate or a series."""

from snis_cli.imagefile.formats.zarr.reader import ZarrFile as read
from snis_cli.imagefile.formats.zarr.writer import write

__all__ = ["read", "write"]
