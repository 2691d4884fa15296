"""The `jbhc` command.

process    `main`, the exit status, and compiled code on disk
arguments  The flags and their help, without importing JAX
choosing   The methods that a command names, the user's own among them
commands   One function a subcommand
delivery   Running one correction: its needs, the work and a summary
batch      Running many
"""

from jbhc.cli.process import main as main
