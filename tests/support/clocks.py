from datetime import datetime, timedelta


def clock_off_by(seconds):
    """A stand-in for a module's `datetime`, whose clock is this far ahead."""

    class WrongClock(datetime):
        fromtimestamp = datetime.fromtimestamp

        @classmethod
        def now(cls, tz=None):
            return datetime.now(tz) + timedelta(seconds=seconds)

    return WrongClock
