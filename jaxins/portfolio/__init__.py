"""The jobs on a book."""
