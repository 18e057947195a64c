"""What stored pickles of a scan name, but nothing uses."""


class Earlier:
    """A scan as the releases before it saw it."""


def as_released() -> None:
    """What the second release had in the place of `Earlier`."""
