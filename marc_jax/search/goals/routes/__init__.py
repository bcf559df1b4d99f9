"""The goals' search where a subcarrier has several routes, or a block has one owner. See docs/networks.md."""
