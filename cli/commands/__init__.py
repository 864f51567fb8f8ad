"""One module for each command, named after it. `operator` has the six that steer a running loop."""
