"""The ways a run ends without an answer. Each is raised on all ranks together."""


class ParergError(Exception):
    """A failure with a one-line message for the user, and the command's exit status."""

    status = 1


class InputError(ParergError, ValueError):
    """The input or the options cannot be used."""

    status = 2


class AccuracyError(ParergError):
    """The tolerance cannot be reached."""

    status = 3


class Stopped(ParergError):
    """The run was told to stop, and has saved its progress."""

    status = 75
