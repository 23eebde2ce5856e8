"""One file for each format, behind the interface in `base`."""
