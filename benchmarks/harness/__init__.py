"""The benchmark: rows of the table, and the cases that they run in processes of their own."""
