"""Methods that work on one signal in memory."""
