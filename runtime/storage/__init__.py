"""The state folder: what outlasts a run. Threads do the writing, so a cycle never waits for a disk.

lock                            held by the one runtime that uses the folder
steptest.lock                   held by a test of the running loop
state.json                      set points and a latched trip
alarms.json                     alarms that are on, or not acknowledged
reserve                         room for the small files on a full disk
token, view-token               what opens the operator page
address.json                    where that page is, while it is served
process.json, process.lock      which process runs the loop, and how its restart went
request.json, request.lock      who asks for a restart, and why
versions/000003/                a loop file and a controller file that have run
recording/000007-cycles.csv     a row for each cycle
recording/000007-events.csv     a row for each event
"""

STATE, RECORDING, VERSIONS, ADDRESS = "state.json", "recording", "versions", "address.json"
ALARMS = "alarms.json"
NOTICE, NOTICE_LOCK = "process.json", "process.lock"
REQUEST, REQUEST_LOCK = "request.json", "request.lock"
