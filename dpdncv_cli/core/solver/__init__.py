"""One penalised, weighted fit."""
