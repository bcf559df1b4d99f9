"""A user's function as a method: finding it by name, calling it, and checking what it gives."""
