"""The `jbhc` command.

process    `main`: the compilation cache, and the exit status
arguments  The flags and their help, without importing JAX
choosing   The methods that a command names, the user's own among them
commands   One function a subcommand
delivery   Running one correction: its needs, the work and a summary
"""

from jbhc.cli.process import main as main
