"""Values of first-order types: in Python, as text, and as indices."""
