"""One function per command: named columns in, a result in the data's units out."""
