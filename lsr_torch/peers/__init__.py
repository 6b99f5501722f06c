"""The networks that the models are compared with: published shapes, and files of real weights."""
