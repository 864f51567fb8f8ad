"""What the commands show on a terminal, or give as JSON.

terminal.py    stdout, stderr and the log
progress.py    the one progress bar
tables.py      results as rows of text, which the reports use too; text_table.py is their type
printing.py    which of those each offline command shows
acceptance.py  an acceptance campaign's progress and conclusion
findings.py    `check --connect`
live_view.py   a running loop, on its own terminal
status.py      running loops, from outside
"""
