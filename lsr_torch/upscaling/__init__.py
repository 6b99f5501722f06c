"""Enlarging files: what joins the readers and writers to a model."""
