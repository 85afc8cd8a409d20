"""DICOM, through pydicom. Values stay in their stored units, so the rescale and the windows stay true."""

from snis_cli.imagefile.formats.dicom.reader import DicomFile as read
from snis_cli.imagefile.formats.dicom.writer import write

__all__ = ["read", "write"]
