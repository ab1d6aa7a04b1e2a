"""Compiled programs, the models that bind them to tables, and the choice of an executor."""
