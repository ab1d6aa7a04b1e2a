"""The intermediate representations of perplc: nodes, verifiers and printers, and nothing that transforms them."""
