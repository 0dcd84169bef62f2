"""The forward models: each task's operator, its simulation, and how a file states it."""
