"""The loop that joins a model, a path, a move and a kernel, and what it returns."""
