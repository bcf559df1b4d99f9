"""The methods that `solve` offers, one file each."""
