"""The `jaxbayes` command. Its flags are public; its modules are private."""
