"""The catalogue of every method's notes, warnings and advice.

A method says why it stopped as a value, and hands over what it measured. Each entry states what must have been
established before it is used.
"""

# ruff: noqa: F403 (the modules are the chapters of one catalogue)
from dsps.runtime.methods.messages.choice import *
from dsps.runtime.methods.messages.common import *
from dsps.runtime.methods.messages.funnel import *
from dsps.runtime.methods.messages.minimal import *
from dsps.runtime.methods.messages.model import *
from dsps.runtime.methods.messages.pave import *
from dsps.runtime.methods.messages.polytope import *
from dsps.runtime.methods.messages.sos import *
from dsps.runtime.methods.messages.vi import *
