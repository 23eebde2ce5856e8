"""What a store has read, the rules that say whose it is, and the recordings that follow."""
