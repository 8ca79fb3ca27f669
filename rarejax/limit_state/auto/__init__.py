"""The automatic choice of a method, and the search for failure modes that it rests on."""
