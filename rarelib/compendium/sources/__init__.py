"""Support that serves the notebooks of one source only."""
