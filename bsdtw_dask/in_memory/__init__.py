"""Beats and features of samples in memory, without a store."""
