"""One file a format. Each has a function

    read(path: Path, choice: ArrayChoice) -> Contents | None

which reads headers and leaves large arrays in their files. It returns None to pass the file on to the next format
with the same suffix. It raises `InputError` with a text that starts "It ...", and the file's name is put before that.

`arrays.py` has one for each kind of bare array.

A new format is a file here and a line in `jbhc.io.formats.FORMATS`, before any other with its suffix, since the last of
those takes every file. `tescan.py` is the shortest example of a lab scanner, and
`data_exchange.py` of a file that holds its own frames.
"""
