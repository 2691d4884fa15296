"""From a scan to a `Result`: prepare it, run a method, and assess what comes back.

correction          `correct`, and the steps that it takes
catalogue, options  One record a method, and one an option
request, memory     What is asked for, and how much memory that takes
assessment          The metrics before and after
cautions            The warnings that no method gives itself
result              `Result`
"""
