"""The mathematics: arrays in, arrays out. Knows nothing of files, names or terminals."""
