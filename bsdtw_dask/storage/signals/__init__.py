"""The Zarr arrays that hold a store's samples."""
