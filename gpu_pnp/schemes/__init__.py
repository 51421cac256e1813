"""Time schemes, step control and steady states."""
