"""Notes to the user.

A note or an error names an option in backticks, as `batch_size`. The command prints that as its
flag, so nothing else needs to know of flags.
"""

import logging

LOGGER = logging.getLogger("torchpd.training")


def say(message: str) -> None:
    LOGGER.warning(message)
