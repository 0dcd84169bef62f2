"""Runs the `torchpd` command, and prints an error as one line."""

import importlib
import logging
import re
import sys
from collections.abc import Sequence

from torchpd.training._cli.parser import flag, further_settings, option_names, parser
from torchpd.training._io.errors import is_out_of_memory
from torchpd.training._messages import LOGGER


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parser().parse_args(argv)
    notes = logging.StreamHandler()
    notes.setFormatter(_WithFlags())
    LOGGER.handlers, LOGGER.propagate = [notes], False
    trains = arguments.command == "train"
    try:
        # Training's libraries take seconds to import, so the other commands do without them.
        module = importlib.import_module(f"{__package__}.{'train' if trains else 'commands'}")
        getattr(module, "evaluate" if arguments.command == "eval" else arguments.command)(arguments)
    except Exception as error:
        if is_out_of_memory(error) and "out of memory while" not in str(error):
            hint = "; lower --batch-size or --patch" * trains
            return _fail(f"out of memory{hint}")
        if not isinstance(error, ValueError | OSError | MemoryError):
            raise
        return _fail(str(error))
    except KeyboardInterrupt:
        hint = "; --resume goes on from the last checkpoint" * trains
        print(f"\ntorchpd: interrupted{hint}", file=sys.stderr)
        return 130
    finally:
        LOGGER.handlers, LOGGER.propagate = [], True
    return 0


def _fail(message: str) -> int:
    print("torchpd: error:", *_with_flags(message).split("\n"), file=sys.stderr)
    return 1


def _with_flags(message: str) -> str:
    """With `batch_size` written as --batch-size, and likewise for every option."""
    names = option_names() | further_settings().keys()
    return re.sub(r"`(\w+)`", lambda m: flag(m[1]) if m[1] in names else m[0], message)


class _WithFlags(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return _with_flags(record.getMessage())
