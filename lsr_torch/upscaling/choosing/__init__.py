"""`--model auto`: choosing a shipped model from what a file says and from its pixels."""
