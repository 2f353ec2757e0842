"""What the events that were sent to a `record` ledger come to, in order of time."""

from collections.abc import Iterable

from msgspec.structs import replace

from ledger.disk.spill import SpillList
from ledger.importing.diagnostics import Diagnostics
from ledger.importing.dry_run import DryRun
from ledger.importing.remote_log import RemoteLog
from ledger.importing.restating import Replay, faults_in, in_order_of_time
from ledger.model.errors import LedgerError
from ledger.wire.ledgers import LedgerInfo, Result


def final_results(
    sent: SpillList[Result], log: RemoteLog, copy: DryRun, info: LedgerInfo, diagnostics: Diagnostics
) -> Iterable[Result]:
    """Replace each result on arrival. An import that did without the log asks the service instead."""
    if not (info.pending or any(result.late for result in sent)):
        return sent
    last = max((result.position for result in sent), default=-1)
    if last < info.size:
        return sent
    try:
        if copy.loaded and copy.rules is not None:
            faults = faults_in(Replay(log.first_entries(last + 1), copy.rules))
            return (replace(in_order_of_time(result, faults), warnings=result.warnings) for result in sent)
        changed = log.restated(min(each.position for each in sent if each.position >= info.size), last)
    except LedgerError as error:
        diagnostics.warn("all is logged, but the counts are of the verdicts on arrival", detail=str(error))
        return sent
    return (changed.get(result.position, result) for result in sent)
