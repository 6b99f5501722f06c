"""The cascade's recipe, in the order of its steps."""
