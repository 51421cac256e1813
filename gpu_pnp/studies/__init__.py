"""What a user asks for, with a file for each."""
