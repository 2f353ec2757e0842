"""Every failure that the ledger reports on purpose. The message is meant for the person who sees it."""

from copy import copy
from typing import Self


class LedgerError(Exception):
    """The base of all errors. `status` is the HTTP status that stands for it.

    The message is for people. A program reads its parts: `index` is the place of the event or the
    check in its batch, `field` names the field or the parameter at fault, and `cause` says what is
    wrong with it. The first two are None where they do not apply.
    """

    status = 500

    def __init__(self, cause: object = "", *args: object, field: str | None = None) -> None:
        super().__init__(cause if field is None else f"{field}: {cause}", *args)
        self.cause = str(cause)
        self.field = field
        self.index: int | None = None

    def in_batch(self, batch: str, index: int) -> Self:
        """Return the same error, as that of one item of a batch such as `events`."""
        error = copy(self)
        error.args = (f"{batch}[{index}]{': ' if self.field is None else '.'}{self}",)
        error.index = index
        return error


class Unauthenticated(LedgerError):
    """There is no token, or it is unknown, revoked or expired."""

    status = 401


class Forbidden(LedgerError):
    """The token does not reach this far."""

    status = 403


class NotFound(LedgerError):
    """There is no such thing, or none that the caller may know of."""

    status = 404


class Conflict(LedgerError):
    """The present state does not permit the request."""

    status = 409


class TooLarge(LedgerError):
    """The request is past a stated limit."""

    status = 413


class Invalid(LedgerError):
    """The input is malformed. Nothing was logged."""

    status = 422


class Overloaded(LedgerError):
    """A queue is full. Nothing was logged, and the request can be sent again."""

    status = 429


class Unavailable(LedgerError):
    """No trustworthy answer can be given now. A write may or may not have been logged."""

    status = 503


class Tampered(LedgerError):
    """Stored data does not match what was signed. `position` is the first bad entry, if known."""

    status = 503

    def __init__(self, message: str, position: int | None = None, *, field: str | None = None) -> None:
        super().__init__(message, field=field)
        self.position = position
