"""What holds for any waveform: its faults, its slope, its cycle length, spans and instants."""
