"""The features of a beat (Pal et al. 2025)."""
