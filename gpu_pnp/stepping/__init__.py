"""Time schemes, step control, and the edges of waveforms."""
