"""Checks of the installation: accuracy, health and speed."""
