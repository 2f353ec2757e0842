"""What the events that were sent to a `record` ledger come to, in order of time."""

from msgspec.structs import replace

from ledger.importing.context import ParsedEvent
from ledger.importing.diagnostics import Diagnostics
from ledger.importing.dry_run import DryRun
from ledger.importing.remote_log import RemoteLog
from ledger.importing.restating import Replay, faults_in, in_order_of_time
from ledger.model.errors import LedgerError
from ledger.wire.ledgers import LedgerInfo, Result

_Results = list[tuple[ParsedEvent, Result]]


def final_results(
    sent: _Results, log: RemoteLog, copy: DryRun, info: LedgerInfo, diagnostics: Diagnostics
) -> _Results:
    """Replace each result on arrival. An import that did without the log asks the service instead."""
    positions = [result.position for _, result in sent if result.position >= info.size]
    if not positions or not (info.pending or any(result.late for _, result in sent)):
        return sent
    try:
        if copy.loaded and copy.rules is not None:
            faults = faults_in(Replay(log.first_entries(max(positions) + 1), copy.rules))
            return [
                (parsed, replace(in_order_of_time(result, faults), warnings=result.warnings))
                for parsed, result in sent
            ]
        changed = log.restated(min(positions), max(positions))
    except LedgerError as error:
        diagnostics.warn("all is logged, but the counts are of the verdicts on arrival", detail=str(error))
        return sent
    return [(parsed, changed.get(result.position, result)) for parsed, result in sent]
