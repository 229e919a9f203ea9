"""The user's density: flattened, identified, and evaluated through a `Target`."""
