"""Context-free grammars: NLTK's format and objects, and `LHS -> RHS / weight` lines."""
