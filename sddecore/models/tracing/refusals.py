"""Why a function cannot be traced, and what to write instead."""


class Untraceable(BaseException):
    """Not an Exception, so that `except Exception` in the function cannot hide it."""


LIKE = "np.zeros_like(x), np.zeros(shape, like=x) or np.array([...], like=x)"

BRANCH = (
    "it branches on t, the state or a named value, which are not known yet. In place of if, "
    "and, or, max and min, write np.where(condition, a, b), &, |, np.maximum and np.minimum. "
    "An array that holds such values and is compared must come from np.array([...], like=x)."
)
FLOAT = (
    "it needs t, the state or a named value as a float: in float(), a function of math, or an "
    "assignment into an array of floats. Write np.sin for math.sin, and make the arrays that "
    f"you fill with {LIKE}."
)
INTEGER = (
    "it needs t, the state or a named value as an integer, index or key. Select with "
    "np.where(condition, a, b), round with np.floor, and keep counts in Python variables."
)
BOOLEAN_SUM = (
    "it adds or subtracts two conditions, which numpy and Python do differently. Write a | b "
    "for either, or 1.0*a + b for a count."
)
BITWISE = (
    "it applies &, |, ^ or ~ to a number. Put each comparison in brackets, as in "
    "(x > 0) & (x < 1), and write ** for a power."
)
READ_ONLY = "it changes x in place. Change a copy: y = x.copy()."
NOT_A_STATE = (
    "it calls something that is not the state. Only x, its entries and its slices can be "
    "delayed: write np.sin(x(t - 1)), not np.sin(x)(t - 1), and a*(b) for a product."
)


def unsupported(name: str) -> Untraceable:
    return Untraceable(
        f"{name} is not supported on t or the state. Write it with arithmetic, @, np.where, "
        "np.maximum, np.sum and the elementary functions. To solve with a constant matrix, "
        "multiply by its inverse."
    )
