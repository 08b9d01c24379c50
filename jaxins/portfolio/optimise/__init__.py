"""The prices that give a book its highest value."""
