"""Cut a batch into chunks, and run those on threads or workers."""
