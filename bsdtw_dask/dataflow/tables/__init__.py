"""One file for each table that a store computes."""
