"""The cells of spreadsheets, with their types, and a sheet of them as a table."""
