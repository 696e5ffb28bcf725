"""Where the quotes stand among the rows: the header, the titles, and a list or a matrix."""
