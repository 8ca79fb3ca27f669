"""The host side: choosing a method, running it to a precision, and using every core."""
