"""From a study and a batch of draws to the kernels' arrays, and from the kernels' output to named series.

Arrays have members first. An axis of length 1 is shared by all members, or by all groups.
"""
