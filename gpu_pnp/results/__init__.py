"""Runs that write result stores, and what reads them."""
