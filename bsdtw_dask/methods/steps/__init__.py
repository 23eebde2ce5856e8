"""The steps from a screened signal to graded beats, which the detectors share."""
