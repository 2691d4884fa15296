"""From a scan to a `Result`: prepare it, run a method, and assess what comes back.

correction          `correct`, and the steps that it takes
calibration         `calibrate`
catalogue, options  One record a method, and one an option
registry            Finding a method by its name: `register`, and entry points
own_record          The record of a user's method, from its signature
own_outcome         Calling a user's method, and checking what it returns
request, memory     What is asked for, and how much memory that takes
assessment          The metrics before and after
judgement           The verdict, from the finished image
cautions            The warnings that no method gives itself
result              `Result`
"""
