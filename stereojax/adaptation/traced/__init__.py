"""Warm-up in pure JAX, for ``jit`` and ``vmap``."""
