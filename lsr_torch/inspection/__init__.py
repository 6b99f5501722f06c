"""What `lsr info` shows of a model: its card, its counts and its pictures."""
