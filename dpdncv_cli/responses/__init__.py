"""One file for each kind of response, with all that the other layers need to know of it."""
