"""What the formats with rows and columns, or with named arrays, have in common."""
