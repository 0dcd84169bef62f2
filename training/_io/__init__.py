"""One model of a file, the `Raster`, and a module for each format that reads or writes it."""
