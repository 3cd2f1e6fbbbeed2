"""What the public functions return: frozen, printable, and answering to R's field names."""
