"""Configs, sampling, and one training recipe per model family."""
