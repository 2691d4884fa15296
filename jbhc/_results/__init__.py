"""Storing what jbhc made, of one scan or of a scan in parts, and using it again. `_export` writes the files.

saving     `save`
reuse      `apply`, which reads a correction back from its record
comparing  The folder of a comparison of methods
"""
