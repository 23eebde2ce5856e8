"""Fitting the networks that the detectors ship with."""
