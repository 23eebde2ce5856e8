"""Kernels on beats: candidates, the best path, landmarks and intervals."""
