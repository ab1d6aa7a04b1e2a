"""Run plans with small cells on code that is specialised to their sizes. `perplc.codegen.fused` generates it."""
