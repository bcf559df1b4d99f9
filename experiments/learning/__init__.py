"""Short scripts that learn through the rates and through the optimum."""
