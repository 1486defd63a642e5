"""The exceptions that jaxfair raises on purpose."""


class InputError(ValueError):
    """The input is wrong. The message names the cause, the place and the remedy.

    Example:
        >>> import jaxfair as jf
        >>> try:
        ...     jf.load("missing.csv")
        ... except jf.InputError as error:
        ...     print(error)
        missing.csv: Cannot read the file: No such file or directory. Check the path.
    """


class NoProbabilitiesError(InputError):
    """The weights were read, but nothing says how likely the objects are to be good."""


class TooLargeError(InputError):
    """The input is past a stated limit. The message names the way out.

    Example:
        >>> import jaxfair as jf
        >>> try:
        ...     jf.state_table(jf.random_instance(0, 2, 40))
        ... except jf.TooLargeError:
        ...     print("2^40 states are too many to list.")
        2^40 states are too many to list.
    """


class UnsupportedError(InputError):
    """The chosen method cannot handle this instance or welfare function.

    Example:
        >>> import jaxfair as jf
        >>> try:
        ...     jf.solve(jf.random_instance(0, 2, 3), "branch_and_bound", welfare="nash")
        ... except jf.UnsupportedError:
        ...     print("The paper's branch and bound is for the minimum.")
        The paper's branch and bound is for the minimum.
    """


class HostLostError(RuntimeError):
    """Another process of a distributed run stopped answering.

    Attributes:
        solution: if `solve` raised it, the best `Solution` found until then.

    Example:
        >>> import jaxfair as jf
        >>> def best_effort(instance, cluster):
        ...     try:
        ...         return jf.solve(instance, devices=cluster)
        ...     except jf.HostLostError as error:
        ...         return error.solution
    """

    solution: object = None
