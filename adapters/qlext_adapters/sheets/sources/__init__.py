"""From a file, a workbook or a data frame to rows of text."""
