"""Applies a model, or classical TV, to measurements of any size, and scores it."""
