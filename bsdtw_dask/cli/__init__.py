"""The command `bsdtw`: parse, call, print. Each command imports what it needs when it runs."""
