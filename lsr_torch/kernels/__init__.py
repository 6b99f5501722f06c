"""Fast versions of the models' hot paths, and the choice among them. Each is tested against its PyTorch definition."""
