"""Taking samples and names out of a store and all of its tags."""
