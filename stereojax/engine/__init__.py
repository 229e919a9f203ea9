"""Compiled programs, chunks and devices: what warm-up and sampling both run on."""
