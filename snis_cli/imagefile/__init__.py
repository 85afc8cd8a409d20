"""The one way of reading and the one way of writing image files.

Format libraries are imported when a file of their format is first met.
"""

from snis_cli.imagefile.faults import NoPictureError
from snis_cli.imagefile.opening import is_image_folder, looks_like_image, open_image, why_unread
from snis_cli.imagefile.source import MAX_PIXELS, MAX_PLANES, ImageFile
from snis_cli.imagefile.writing import check_writable, write_like, write_planes

__all__ = [
    "MAX_PIXELS",
    "MAX_PLANES",
    "ImageFile",
    "NoPictureError",
    "check_writable",
    "is_image_folder",
    "looks_like_image",
    "open_image",
    "why_unread",
    "write_like",
    "write_planes",
]
