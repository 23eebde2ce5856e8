"""Bringing a store's tables up to date: the planner, its tasks, and the transaction around them."""
