"""The public face: `Kernel`, and the functions that load one."""
