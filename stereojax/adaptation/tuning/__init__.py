"""The kernels that warm-up may choose, and their trials."""
