"""Pictures: graphs as Graphviz's DOT, and heat maps through matplotlib."""
