"""Configs, sampling, and one recipe a model family."""
