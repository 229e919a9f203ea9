"""The benchmark for a GPU. It imports only the core dependencies and BlackJAX."""
