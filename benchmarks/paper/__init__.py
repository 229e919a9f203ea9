"""The experiments of the paper, and the dimension sweep."""
