"""Colour on a CPU: taking pictures apart and joining them, the chroma model, and the gradients of each."""
