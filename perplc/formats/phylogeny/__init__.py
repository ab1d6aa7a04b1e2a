"""Phylogenetic trees and multiple alignments, as values for a program that walks a tree for each column."""
