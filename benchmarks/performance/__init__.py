"""Speed, scaling and accuracy, each beside a peer or a known truth."""
