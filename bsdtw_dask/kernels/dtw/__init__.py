"""Kernels for dynamic time warping (DTW)."""
