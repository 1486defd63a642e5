"""The exceptions that jaxfair raises on purpose."""


class InputError(ValueError):
    """The input is wrong. The message names the cause, the place and the remedy."""


class NoProbabilitiesError(InputError):
    """The weights were read, but nothing says how likely the objects are to be good."""


class TooLargeError(InputError):
    """The input is past a stated limit. The message names the way out."""


class UnsupportedError(InputError):
    """The chosen method cannot handle this instance or welfare function."""


class HostLostError(RuntimeError):
    """Another process of a distributed run stopped answering.

    When `solve` raises it, `solution` holds the best allocation found until then.
    """

    solution: object = None
