"""What a log says of users who were deleted. It outlives them, and no correction takes it back."""

from datetime import datetime

from msgspec import Struct


class Departure(Struct, frozen=True, gc=False):
    """The last deletion of a user's name: by arrival, and by when it happened. Only a late one parts them."""

    logged: int
    recorded_at: datetime
    happened: int
    happened_at: datetime
