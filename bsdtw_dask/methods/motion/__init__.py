"""Following the heart through motion, with an accelerometer."""
