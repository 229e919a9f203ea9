"""What every folder uses: arguments, positions, pytrees, and code that runs in NumPy or JAX."""
