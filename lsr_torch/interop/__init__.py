"""Taking a model elsewhere: to ONNX, and to programs that load models with spandrel."""
