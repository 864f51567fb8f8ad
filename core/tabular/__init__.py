"""Tables of data, as a historian or a spreadsheet really saves them.

sheets.py       cells from CSV, TSV and xlsx
numerals.py     numbers, with decimal commas and thousands separators
time_stamps.py  dates and times of day
data_table.py   columns, found by their headings
time_column.py  which columns tell the time
clock.py        such a column as seconds
timing.py       the time of the rows, once all such columns agree
tag_rows.py     a table with one row for each tag and time
signals.py      signals against time, whatever the layout
"""
