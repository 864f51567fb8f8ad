"""The keys of the loop file. Each module is named after its table, and checks what it can alone.

`signals` and `tags` hold keys that several tables share.
"""
