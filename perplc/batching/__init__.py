"""Cut a batch into parts, and run those on threads or workers."""
