"""The one way in which rarejax takes a function from its user."""
