"""The faults a user can mend. Each message is one line: the cause, then the remedy."""


class SnisError(Exception):
    """An image, index or output that cannot be used."""


class SettingsError(SnisError, ValueError):
    """Settings that are out of range or contradict each other."""


class PsfError(SnisError):
    """A PSF that cannot be used. Whoever knows its file adds the name."""
