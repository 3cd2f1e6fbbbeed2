"""Runs a simulator over many points: seeds, workers, checkpoints and progress."""
