"""`--run`: a file of options, products and payments, or the record of an earlier run."""
