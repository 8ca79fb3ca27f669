"""What a GPU is given, and how fast it runs it."""
