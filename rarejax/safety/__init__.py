"""Measures of a safety function over its mission: the PFD and the PFH of IEC 61508."""

from rarejax.safety._exact import exact

__all__ = ["exact"]
