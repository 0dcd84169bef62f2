"""Training examples: photographs, pairs, and any torch `Dataset`."""
