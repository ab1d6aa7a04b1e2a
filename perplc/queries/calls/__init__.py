"""The calls that a source program makes: their values, their spans and their trees."""
