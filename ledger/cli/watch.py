"""`watch`, which sends a ledger's alerts, and `alerts`, which lists them."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from ledger.cli.app import DataDirFlag, HelpSection, JsonFlag, app, run
from ledger.cli.remote import LedgerArgument, TokenFlag, UrlFlag, connect, find_service, shown_time
from ledger.cli.serve import LogFormatFlag, LogLevelFlag, begin_logging
from ledger.cli.terminal import print_json, print_table
from ledger.daemon.signals import until_signalled
from ledger.model.errors import Invalid
from ledger.model.names import check_ledger_name, quoted
from ledger.wire.alerts import DEFAULT_RULES


@app.command(rich_help_panel=HelpSection.INTEGRITY)
def watch(
    name: LedgerArgument,
    config: Annotated[Path, typer.Option(metavar="FILE", help="The rules and the receivers, in TOML.")],
    state: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Where it keeps its place. [default: CONFIG.LEDGER.state]"),
    ] = None,
    after: Annotated[
        int | None,
        typer.Option(min=0, metavar="POSITION", help="Where a new receiver begins. [default: the log's end]"),
    ] = None,
    once: Annotated[bool, typer.Option("--once", help="Send what is due, and stop.")] = False,
    url: UrlFlag = None,
    token: TokenFlag = None,
    data_dir: DataDirFlag = None,
    log_format: LogFormatFlag = None,
    log_level: LogLevelFlag = "info",
) -> None:
    """Follow a ledger, and send its alerts as signed webhooks or to a chat."""
    from ledger.client import AsyncClient
    from ledger.watching.config import read_config
    from ledger.watching.state import sole_state
    from ledger.watching.watcher import Watcher

    begin_logging(log_format, log_level, "watch")
    check_ledger_name("LEDGER", name)
    receivers, pacing = read_config(config)
    service = find_service(url, token, data_dir)

    async def follow() -> None:
        with sole_state(state or config.with_name(f"{config.name}.{name}.state"), name) as opened:
            async with AsyncClient(*service, retry_seconds=5) as client:
                watcher = Watcher(client, name, receivers, pacing, opened, after)
                await (watcher.run_once() if once else watcher.run())

    run(follow() if once else until_signalled(follow()))


@app.command(rich_help_panel=HelpSection.AUDIT)
def alerts(
    name: LedgerArgument,
    config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Use the rules of this file too.")
    ] = None,
    rule: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Only this rule. Repeatable.")
    ] = None,
    after: Annotated[int, typer.Option(min=0, metavar="POSITION", help="Begin after this entry.")] = 0,
    through: Annotated[int | None, typer.Option(min=0, metavar="POSITION", help="End with this one.")] = None,
    json: JsonFlag = False,
    url: UrlFlag = None,
    token: TokenFlag = None,
    data_dir: DataDirFlag = None,
) -> None:
    """List the alerts of a stretch of the log, one by one. Nothing is sent."""
    from ledger.watching.config import read_rules

    rules = DEFAULT_RULES if config is None else read_rules(config)
    for unknown in set(rule or ()) - rules.keys():
        raise Invalid(f"{quoted(unknown)} is not one of {', '.join(rules)}", field="--rule")
    with connect(url, token, data_dir) as client:
        chosen = {each: rules[each] for each in rule or rules}
        found = list(client.ledger(name).alerts(chosen, after=after, through=through))
    if json:
        print_json({"alerts": found})
    elif found:
        rows = ((each.position, shown_time(each.recorded_at), each.rule, each.text) for each in found)
        print_table(("entry", "recorded", "rule", "alert"), rows)
    else:
        print("No alerts.", file=sys.stderr)
