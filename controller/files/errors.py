"""The error that every command prints without a traceback."""


class InputError(ValueError):
    """Something that a user supplied is wrong. The text says what and where, and is fit to print."""
