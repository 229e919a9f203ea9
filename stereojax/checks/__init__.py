"""Whether to trust the draws, and why not."""
