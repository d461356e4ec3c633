"""How `plot` gathers a function, and what it draws on rank 0."""
