"""Reading a formula, and evaluating its expressions on the rows of a table."""
