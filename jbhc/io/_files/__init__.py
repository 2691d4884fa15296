"""What the readers are built from.

| File | Holds |
| --- | --- |
| `contents` | What a reader is given and what it returns |
| `refusal` | Turning any failure to read into an `InputError` that names the file |
| `stored` | Arrays that stay in their files and are read a box at a time, NumPy's among them |
| `tiff`, `hdf5`, `png`, `matlab`, `ole` | Such arrays in each other kind of container |
| `text`, `ini`, `table`, `columns` | Text in any encoding; scanners' settings; tables; lists with one row a view |
| `series`, `scanner`, `layout` | Numbered frames; a lab scanner's settings joined to them; where a scan's parts are |
| `shifts`, `steadying`, `nexus_motion` | Moving each view by its own shift; a file's flips and shifts; NeXus's |
| `authorship` | Which files of a folder jbhc wrote, so that they are neither read as frames nor a user's replaced |
"""
