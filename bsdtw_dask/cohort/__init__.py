"""From files to recordings: reading them, saying whose they are, and erasing them."""
