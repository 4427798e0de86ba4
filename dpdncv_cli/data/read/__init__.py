"""Readers. Each gives one typed table, whatever it reads."""
