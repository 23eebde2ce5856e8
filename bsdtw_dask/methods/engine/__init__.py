"""Running a detector over a signal of any length, an epoch at a time."""
