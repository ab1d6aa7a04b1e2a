"""One module for each section of the page. Each has `cases`, which measure rows, and `write`, which presents them."""
