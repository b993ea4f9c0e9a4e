"""The verdict on a cell."""

import enum


class Status(enum.IntEnum):
    """The verdict on a cell, as the products' `VAR_status` holds it.

    Examples
    --------
    >>> from argomle import gp
    >>> gp.Status(1).name
    'WEAKLY_IDENTIFIED'
    """

    OK = 0
    WEAKLY_IDENTIFIED = 1
    NOT_CONVERGED = 2
    TOO_FEW_OBSERVATIONS = 3
    LAND = 4
    FAILED = 5
    PENDING = 6
    FROM_REGION = 7  # the data say next to nothing of the ranges, so they are the prior's
    TOO_SHALLOW = 8
