"""Tune each kernel on a frozen projection, and choose among them."""
