"""The loop file and the controller file.

schema.py           field types, and errors that name the place
tables/             the keys of the loop file, in one module for each table
loop_file.py        reading a loop file, and the checks that span several tables
loop.py             the result: a `Loop`, with its cases and corners
schedule.py         its gain schedule
loop_part.py        what is left without a signal, or at one place on the schedule
loop_builder.py     a loop from numpy arrays or python-control
points.py           each tag in its role, with its scaling
wiring.py           whether the tags fit their devices and each other
response_file.py    the CSV file of a measured frequency response
controller_file.py  reading and writing gains
approval.py         what is on record for them, and `require`
"""
