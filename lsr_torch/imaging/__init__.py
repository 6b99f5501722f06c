"""Resizing, colour, padding, and the eight flips and turns."""
