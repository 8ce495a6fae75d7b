"""Every allowance for rounding, with its derivation.

One operation on doubles errs by at most u = 2^-53 of its result, or by 2^-1075 where that underflows. Each bound holds
too where a compiler fuses a product with a sum, since that only leaves a rounding out.
"""

EPSILON = 2.0**-52  # 2u: one rounding, and the rounding of the product with this

# 8u. Of the operands' sizes, it covers a chain of up to seven operations, since (1 + u)^7 < 1 + 8u.
FEW_ROUNDINGS = 2.0**-50

# A sum of n terms that are not negative is at least 1 - n u times the true one, in any order (Higham, 2002, section
# 4.2). A radius has under 2^14 terms, so it errs by under 2^-39, and this factor leaves as much for what is made of it.
UP = 1 + 2.0**-38

# Above what underflow takes from a radius: from a sum of 2^14 squares 2^-1061, and so from its root 2^-530, or 3e-160.
# Its own square is not subnormal.
TINY = 1e-140

# 16 units in the last place, 32u, for a function of the C library, of which libraries document 1 or 2. The other 96u
# are for the products and sums that make a tangent of such values.
TANGENT_ERROR = 2.0**-46
