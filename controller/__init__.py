"""The operator's side of the market."""
