"""Branches on values, for a loop that waits for a GPU only once in each round."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

_local = threading.local()


def maybe_any(mask: Tensor) -> bool:
    """Whether to do light work that matters only where `mask` holds. A GPU always does it."""
    return not mask.is_cpu or bool(mask.any())


def any_lately(topic: str, mask: Tensor) -> bool:
    """Whether to do heavy work that can wait. A GPU answers for the `topic` of the last round."""
    reader = getattr(_local, "reader", None)
    if mask.is_cpu or reader is None:
        return bool(mask.any())
    reader.questions[topic] = mask.any()
    return reader.answers.get(topic, False)


class Reader:
    def __init__(self) -> None:
        self.questions: dict[str, Tensor] = {}
        self.answers: dict[str, bool] = {}

    def on_host(self, *vectors: Tensor) -> tuple[Tensor, ...]:
        """The round's one transfer, which also settles what `any_lately` was asked."""
        if vectors[0].is_cpu:
            return vectors
        parts = [*vectors, *(question[None] for question in self.questions.values())]
        found = torch.cat(parts).cpu().split([len(part) for part in parts])
        self.answers = dict(zip(self.questions, map(bool, found[len(vectors) :]), strict=True))
        self.questions = {}
        return tuple(part.to(vector.dtype) for part, vector in zip(found, vectors, strict=False))


@contextmanager
def reading_in_rounds() -> Iterator[Reader]:
    outer, _local.reader = getattr(_local, "reader", None), Reader()
    try:
        yield _local.reader
    finally:
        _local.reader = outer
