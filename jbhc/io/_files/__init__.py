"""What the readers share: text, TIFF, HDF5 and numbered frames."""
