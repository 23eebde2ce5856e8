"""The steps from raw samples to rated beats, which the detectors share."""
