"""The schedule of warm-up: arrive, learn, tune, choose."""
