"""Weighted Time Warping (Ganeshapillai and Guttag 2011), over all channels of a recording."""
