"""Kernels on any sampled signal: screening, filters, running statistics and spectra."""
