"""The files that a case may name, with a module for each format."""
