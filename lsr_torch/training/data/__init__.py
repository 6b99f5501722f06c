"""The corpus, its degradations, and drawing samples from it."""
