"""A results store in words, for the terminal and the report."""
