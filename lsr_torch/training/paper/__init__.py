"""The recipe of the paper's model."""
