"""Layers that solve quadratic and cone programs."""
