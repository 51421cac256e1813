"""This process's link to the other ranks."""
