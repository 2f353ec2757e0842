"""Log records on standard error, one a line: JSON for machines, or text for a terminal."""

import json
import logging
import re
from datetime import UTC, datetime

from ledger.daemon.settings import LogSettings
from ledger.model.invisible import spelled_out

# No message is meant to hold a secret. This is for those of libraries, and for mistakes.
_SECRETS = re.compile(
    r"acl_[0-9a-f]{16}_[0-9a-f]+|PRIVATE\+KEY\+[\w+/.-]+|\beyJ[\w-]*\.[\w-]*\.[\w-]*|(?<=://)[^\s/:\"]*:[^\s/\"]*(?=@)"
)


def start_logging(logs: LogSettings, process: str = "serve") -> None:
    """Send this process's log records to standard error."""
    handler = logging.StreamHandler()
    handler.setFormatter(Formatter(logs, process))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.captureWarnings(True)
    for ours in ("ledger", "projections"):  # A library's debug output may hold a header, and so a token.
        logging.getLogger(ours).setLevel(logs.level.upper())


class Formatter(logging.Formatter):
    """Formats a record as one line, with secrets blanked.

    A record may bring fields of its own: `extra={"fields": {...}}`.
    """

    def __init__(self, logs: LogSettings, process: str) -> None:
        super().__init__()
        self._as_json = logs.format == "json"
        self._process = process

    def format(self, record: logging.LogRecord) -> str:
        return _SECRETS.sub("[secret]", self._line(record))

    def _line(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")[:-6] + "Z"
        level = record.levelname.lower()
        message = record.getMessage()
        fields: dict[str, object] = getattr(record, "fields", {})
        traceback = self.formatException(record.exc_info) if record.exc_info else ""
        if self._as_json:
            line = {"time": time, "level": level, "process": self._process, "message": message, **fields}
            return json.dumps(line | ({"traceback": traceback} if traceback else {}))
        words = [
            time,
            level,
            f"{self._process}:",
            message,
            *(f"{k}={json.dumps(v)}" for k, v in fields.items()),
        ]
        return "\n".join(map(_escaped, [" ".join(words), *traceback.splitlines()]))


def _escaped(line: str) -> str:
    """Escape a line, so that users' text can neither forge another nor steer a terminal."""
    return spelled_out(line, lambda character: ascii(character)[1:-1])
