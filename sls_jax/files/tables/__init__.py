"""The steps from the bytes of a text file or a workbook to a `Table` of cells.

`delimited` and `workbooks` split a file into rows of cells, and also write such files. `layout`
finds the header and the data among the rows, with the help of `repeated_headers` and
`summary_rows`, and returns the `Table` of `table`. `repeated_runs` notes the runs that were pasted
twice. `numbers` converts cells to numbers, `column_roles` says what each column holds, and
`format_column` writes and reads the column in which a file of ours describes itself.

`files.table_reader` takes a file through these steps. Throughout, `source` is what messages call
the file, and `notes` is a list that collects remarks for the user on how the file was read.
"""
