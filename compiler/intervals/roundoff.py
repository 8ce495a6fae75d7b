"""The allowances for rounding that proofs share, each with its derivation.

One operation on doubles errs by at most u = 2^-53 of its result, or by 2^-1075 where that underflows. Each bound holds
too where a compiler fuses a product with a sum, since that only leaves a rounding out.
"""

import sys

LARGEST_DOUBLE = sys.float_info.max

EPSILON = 2.0**-52  # 2u: one rounding, and the rounding of the product with this

# x + |x| times this rounds to the double after x, unless the product underflows (Rump and others, 2009).
PAST_HALF_A_PLACE = 2.0**-53 * (1 + EPSILON)

# 8u. Of the operands' sizes, it covers a chain of up to seven operations, since (1 + u)^7 < 1 + 8u.
FEW_ROUNDINGS = 2.0**-50

# A sum of n terms that are not negative is at least 1 - n u times the true one, in any order (Higham, 2002, section
# 4.2). A radius has under 2^14 terms, so it errs by under 2^-39, and this factor leaves as much for what is made of it.
UP = 1 + 2.0**-38

# Above what underflow takes from 2^52 operations, even if each subnormal result is off by 2^20 places.
UNDERFLOW = 1e-300

# Above what underflow takes from a radius: from a sum of 2^14 squares 2^-1061, and so from its root 2^-530, or 3e-160.
# Its own square is not subnormal.
TINY = 1e-140

# The error of a product is a multiple of 2^-106 of its leading bit. So above this size, which is past 2^-968, it is a
# double, and can be found exactly.
LEAST_EXACT_PRODUCT = 1e-280

# All that is assumed of the maths library: each function is right to so many units in the last place. C libraries
# document 1 or 2, and numpy at most 4 for its vector routines. A unit is at most 2u of the value.
LIBRARY_PLACES = 8
LIBRARY_ERROR = LIBRARY_PLACES * EPSILON

# 128u, of the sizes of a line's terms. Its value may err by 16u and its slope by 64u (see `dsl.functions.Function`).
# The other 48u are for the products and sums that make a line of them.
TANGENT_ERROR = 8 * LIBRARY_ERROR

# Of 1 + the size of an angle in turns. The double nearest 2 pi, a division by it, the shift by a share of a turn and
# the adding of this slack each err by u of that at most, and this is 9u.
TURN_ERROR = 1e-15
