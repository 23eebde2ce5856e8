"""The cohort store and the results store."""
