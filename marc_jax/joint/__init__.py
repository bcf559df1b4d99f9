"""Methods that choose owners and powers together, on the device."""
