"""Whole studies, run as scripts."""
