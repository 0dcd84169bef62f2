"""Batches, checks, trees of tensors and linear algebra."""
