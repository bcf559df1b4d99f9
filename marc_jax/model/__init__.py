"""What is solved: problems, solutions, protocols, rates and units."""
