"""The paper's model, the cascade, the layer that wraps either, and model files."""
