"""One file for each format. `registry` says which takes which file."""
