"""Questions asked of a results store."""
