"""Quadratic and cone programs on the path that a GPU takes."""

from pathlib import Path

from test_devices import run


def test_on_a_stand_in_device():
    run("-m", "pytest", "-q", Path(__file__).with_name("programs_on_stand_in.py"))
