"""Dates, clock times and time stamps."""
