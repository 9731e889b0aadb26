"""The subcommands: `arguments` declares them, and the module of each name has its `execute`."""
