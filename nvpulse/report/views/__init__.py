"""How each value looks in a terminal and as a picture, by subject."""
