"""The documented home of `calls.walk`."""
