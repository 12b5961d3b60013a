"""The inverse of the normal distribution function, in correctly rounded operations alone."""

from sddecore.jit.elementary import log_of_normal
from sddecore.jit.elementary.building import polynomial
from sddecore.jit.values import Value

# With y = 2u - 1 and s = sqrt(6 - log(1 - y^2)), the quantile is y s times a slowly varying
# function of 1/s. This polynomial in 7.87 (1/s - 0.281) matches that function at 24 Chebyshev
# points, for u from 2^-54 to 1 - 2^-54. Lowest power first.
_COEFFICIENTS = (
    *(0.9602163479040128, -0.43626685349580574, -0.12187660428078145, 0.035651809411950654),
    *(0.09359156746425684, 0.05740415124684079, -0.04977973500820212, -0.08527818158691085),
    *(0.010399897174799791, 0.0834876345178602, 0.015811951283886325, -0.06550014955075227),
    *(-0.027646901867198936, 0.04140727398796973, 0.027243371740495105, -0.019845876236303),
    *(-0.019099440945362846, 0.006230526119930202, 0.009337841274174877, -0.0007441908401636847),
    *(-0.002836934804319083, -0.00022436384686016467, 0.0003995994538565326, 7.34676525376789e-05),
)


def normal_quantile(u: Value) -> Value:
    """For u from 2^-53 to 1 - 2^-53, with a relative error below 1e-10."""
    s = (6.0 - log_of_normal(4.0 * u * (1.0 - u))).intrinsic("sqrt")
    return (2.0 * u - 1.0) * s * polynomial((1.0 / s - 0.281) * 7.87, _COEFFICIENTS)
