"""Power allocation for fixed owners, on the device."""
