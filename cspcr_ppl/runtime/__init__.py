"""Errors, limits, seeds, threads, atomic files, parallel work and checkpoints."""
