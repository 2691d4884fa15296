"""The materials in an image: their grey levels, and their shares of each pixel."""
