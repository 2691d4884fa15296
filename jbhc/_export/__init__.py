"""Writing files of any size: within a memory limit, resumably, in this process or on a cluster.

How the work is done:

    writer        The `Writer` that fills a result's folder, and its `Plan`. Start here
    needs         The disk and memory that this takes, and the slabs that fit
    workspace     Where unfinished work waits, and the record of how far it has come
    folders       Where output may go, and moving it there whole or not at all
    slabs         The two tasks: correcting views, and reconstructing slices
    engines       Where tasks run

What is written:

    tiff_stack    Images and projections as TIFF
    volume_files  The image as NRRD, DICOM, OME-Zarr, slices, a raw volume, or in 16 bits
    scan_files    Projections as a plain scan file, as NXtomo, or as a scanner wrote its own
    curves        A correction curve as a table and a polynomial, and a folder of frames corrected by one
    record        `result.json`
    exports       The table of the further files that the user may ask for

A new export is a function that writes it and a line in `exports.EXPORTS`. Its file's name also goes in
`jbhc.io._files.authorship.RESULT_FILES`, so that it goes when its result is replaced.
"""
