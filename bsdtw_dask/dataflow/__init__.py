"""Planning work, mapping it with Dask, and resuming it."""
