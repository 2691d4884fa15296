"""Writing a result of any size: within a memory limit, resumably, in this process or on a cluster.

How the work is done:

| File | Its job |
| --- | --- |
| `saving` | `save`, and the `Writer` that fills a result's folder |
| `needs` | The disk and memory that this takes, and the slabs that fit |
| `workspace` | Where unfinished work waits, and the record of how far it has come |
| `slabs` | The two tasks: correcting views, and reconstructing slices |
| `engines` | Where tasks run |
| `parts` | The folder of a scan in parts |
| `reuse` | `apply`, which reads a correction back from its record |
| `comparing` | The folder of a comparison of methods |

What is written:

| File | Writes |
| --- | --- |
| `tiff_stack` | Images and projections as TIFF |
| `volume_files` | The image as NRRD, DICOM, OME-Zarr, slices, a raw volume, or in 16 bits |
| `scan_files` | The plain scan file and the geometry file |
| `nxtomo` | NXtomo |
| `scanner_frames` | Frames as a scanner wrote its own |
| `curve_files` | A correction curve, as a table and as a polynomial |
| `record` | `result.json` |
| `exports` | Nothing itself: it is the table of the further files that the user may ask for |

A new export is a function that writes it and a line in `exports.EXPORTS`. Its file's name also goes in
`jbhc.io._files.authorship.RESULT_FILES`, so that it goes when its result is replaced.
"""
