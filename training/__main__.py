"""`python -m torchpd.training` is the `torchpd` command, in the form that `torchrun -m` takes."""

import sys

from torchpd.training._cli import main

sys.exit(main())
