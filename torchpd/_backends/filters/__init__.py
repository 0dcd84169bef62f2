"""Filter banks under a weighted ℓ1 norm. The references are `FilterBank` and `L1` themselves."""
