"""Computing the windows and episodes of stored beats, for a commit or for a query."""
