"""A tall specimen that was scanned in parts, one above another: all that differs from a single scan.

scans       `Parts`: the scans and their heights
loading     `load_parts`. Each scanner's reader says where the parts' files are
correction  `correct_parts`, which finds one correction for all, and `JoinedResult`
auto        `auto`'s one fit for all the parts
joining     One volume from the parts, and the check of their heights against their overlaps
saving      The result's folder and its report
"""
