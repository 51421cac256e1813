"""The result format, checkpoints and the lock."""
