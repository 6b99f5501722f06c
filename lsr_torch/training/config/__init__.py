"""What a config may hold, and its files."""
