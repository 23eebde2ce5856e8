"""Labelled arrays: one model for Zarr, NetCDF, HDF5, MAT, NumPy and xarray, and its reading."""
