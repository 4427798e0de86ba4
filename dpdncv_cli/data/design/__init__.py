"""From a table to a design matrix, whatever the table was read from."""
