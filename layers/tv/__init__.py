"""The layers for total variation."""
