"""The entry to the `torchpd` command, in a form that `torchrun -m` takes too."""

import sys


def run() -> int | str:
    try:
        from torchpd.training._cli import main
    except ModuleNotFoundError as error:
        return f"torchpd: error: {error.name} is missing; install torchpd with its extra 'train'"
    except KeyboardInterrupt:
        return 130
    return main()


if __name__ == "__main__":
    sys.exit(run())
