"""Load, bind and run a plan. Nothing here imports the compiler or its parser."""
