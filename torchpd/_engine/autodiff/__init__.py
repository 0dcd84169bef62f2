"""Gradients of an answer: through the iterations, or implicit."""
