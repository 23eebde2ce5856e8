"""Fitting the network that tells a pulse from other signals."""
