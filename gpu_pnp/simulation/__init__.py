"""A case bound to a backend, advanced step by step."""
