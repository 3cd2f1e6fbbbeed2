"""The formats that the package writes, in terms of plain arrays."""
