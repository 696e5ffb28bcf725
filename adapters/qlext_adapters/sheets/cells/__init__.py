"""What the text of a cell spells: a number, a date, a heading, a label or a contract."""
