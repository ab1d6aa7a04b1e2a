"""Learn a model's tables from a corpus."""
