"""Tuning all of a cascade's stages together, by gradient on the final error. `loop` shows the order of the steps."""
