"""Plugs for other tools. Each needs its host, which is an extra."""
