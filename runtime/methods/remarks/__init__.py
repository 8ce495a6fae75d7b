"""The catalogue of every method's notes, warnings and advice.

A method says why it stopped as a value, and hands over what it measured. Each entry states what must have been
established before it is used.
"""

# ruff: noqa: F403 (the modules are the chapters of one catalogue)
from dsps.runtime.methods.remarks.choice import *
from dsps.runtime.methods.remarks.common import *
from dsps.runtime.methods.remarks.funnel import *
from dsps.runtime.methods.remarks.minimal import *
from dsps.runtime.methods.remarks.model import *
from dsps.runtime.methods.remarks.pave import *
from dsps.runtime.methods.remarks.polytope import *
from dsps.runtime.methods.remarks.sos import *
from dsps.runtime.methods.remarks.vi import *
