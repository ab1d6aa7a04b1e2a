"""`python -m perplc` is the `perplc` command."""

import sys

from perplc.cli.main import main

sys.exit(main())
