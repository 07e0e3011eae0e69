"""Each algorithm once, against the back-end protocol."""
