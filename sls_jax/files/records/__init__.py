"""Results as records, and the CSV forms of those records.

A *record* is a dictionary of plain data that JSON can hold. A function `x_record` makes the record
of an x, and `read_x` makes the x again. A reader checks the entries, since the file may have been
edited. The keys are part of the file format, which docs/formats.md describes.
"""
