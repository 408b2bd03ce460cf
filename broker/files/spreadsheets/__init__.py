"""Tables of cells, from CSV and from workbooks of each kind."""
