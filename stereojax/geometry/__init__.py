"""The sphere, and the projections that carry it onto R^d."""
