"""Problem and result files, and adapters for other libraries' arrays."""
