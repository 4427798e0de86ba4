"""The model file: its definition, its migrations, and its reading and writing."""
