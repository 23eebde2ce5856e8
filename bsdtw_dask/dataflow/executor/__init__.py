"""Running tasks: on threads, on a cluster of our own, or on the user's."""
