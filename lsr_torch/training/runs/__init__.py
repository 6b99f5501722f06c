"""A run's journal, its memory plan, its workers and clusters."""
