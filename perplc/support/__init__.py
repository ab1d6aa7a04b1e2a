"""What every layer uses: diagnostics, wording, deep recursion, optional imports, progress and pictures."""
