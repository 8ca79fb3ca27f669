"""Practitioners' problems that defeat simple samplers. Each family's module has `PROBLEMS`."""
