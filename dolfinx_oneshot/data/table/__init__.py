"""Tables of measurements, read as spreadsheets and loggers save them.

A file becomes a `Grid` of text cells (`text`, `workbook`). `layout` finds the table in it,
`columns` says what each column means, `records` collects the rows and `cells` reads the numbers.
"""

from .reader import Table, read_table

__all__ = ["Table", "read_table"]
