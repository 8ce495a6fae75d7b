"""Follows an outward-rounded enclosure of all the runs from a box of states, until it lies in a core.

A core is safe forever, so a state whose runs all stay safe until they enter one is too. The enclosures are affine
forms (Comba and Stolfi, 1993). `methods/funnel/c_filter` does the same, step for step.
"""
