"""What a model answers beside a weight: derivatives, expectations and derivations."""
