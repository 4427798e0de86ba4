"""Several labels in one model. The searches of each label against the rest propose its terms."""
