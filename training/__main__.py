"""The entry to the `torchpd` command, in a form that `torchrun -m` takes too."""

import signal
import sys

from torchpd.training._io.errors import is_out_of_memory


def run() -> int | str:
    try:
        from torchpd.training._cli.main import main

        # As an exception, which lets a half-written file be removed.
        signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
        return main()
    except ModuleNotFoundError as error:
        return f"torchpd: error: {error.name} is missing; install torchpd with its extra 'train'"
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        if is_out_of_memory(error):
            return "torchpd: error: out of memory while loading its libraries"
        raise


if __name__ == "__main__":
    sys.exit(run())
