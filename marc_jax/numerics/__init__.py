"""Array operations that know nothing of the model."""
