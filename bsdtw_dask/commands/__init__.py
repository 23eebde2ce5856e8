"""One file for each command that changes or checks a store."""
