"""Node positions, path loss and fading."""

from marc_jax.channels.scenario import Scenario

__all__ = ["Scenario"]
