"""Estimates of the noise in measurements, and agreement with them to within it."""
