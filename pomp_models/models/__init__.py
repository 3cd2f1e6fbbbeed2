"""Built-in models, written on the same interface that users get."""
