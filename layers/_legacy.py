"""What only stored files need."""

import importlib
import sys

# A pickle names the module of each class. These are the released names, and where they are now.
MOVED: dict[str, str] = {
    # Add rows here.
}


def restore_module_names() -> None:
    for old, new in MOVED.items():
        sys.modules[f"torchpd.layers.{old}"] = importlib.import_module(f"torchpd.layers.{new}")
