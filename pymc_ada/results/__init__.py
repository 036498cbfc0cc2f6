"""The format of a result, and how to read one."""
