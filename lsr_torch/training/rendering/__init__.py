"""Rendering screenshots, documents, charts and drawings from a seed, for `graphics` to train on."""
