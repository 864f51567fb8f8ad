"""The state folder: what outlasts a run. Threads do the writing, so a cycle never waits for a disk.

lock                            held by the one runtime that uses the folder
steptest.lock                   held by a test of the running loop
state.json                      set points and a latched trip
reserve                         room for saving a trip on a full disk
token, view-token               what opens the operator page
address.json                    where that page is, while it is served
recording/000007-cycles.csv     a row for each cycle
recording/000007-events.csv     a row for each event
"""

STATE, RECORDING, ADDRESS = "state.json", "recording", "address.json"
