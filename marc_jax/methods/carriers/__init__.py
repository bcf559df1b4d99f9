"""Carrier allocation: which source owns each subcarrier."""
