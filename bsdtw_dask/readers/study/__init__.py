"""What a study keeps beside its waveforms: subject tables and annotations."""
