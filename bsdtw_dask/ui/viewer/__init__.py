"""The viewer: a local web server for looking at waveforms and correcting beats."""
