"""A compiled model, with its memory and threads."""
