"""Files as people save them, read into plain data."""


class InputError(ValueError):
    """Something that a user supplied is wrong. The text says what and where, and is fit to print."""
