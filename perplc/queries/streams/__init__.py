"""Prefix weights of a list input, one element at a time.

`equations` plans the program with the list left unknown, `spans` finds the order in which each term spells it, and
`grounding` turns that and the bound tables into a plain weighted `grammar`. A context-free one is run by `earley`, and
any other by `general`. `state` is what users hold.
"""
