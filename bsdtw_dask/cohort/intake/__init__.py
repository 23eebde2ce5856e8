"""From files to sources: finding them, reading them, and knowing them again."""
