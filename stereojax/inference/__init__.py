"""Running chains, and the results, warnings and files that come of it."""
