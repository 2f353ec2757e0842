"""The commands `migrate` and `database-url`, and how every operator's command finds the database."""

import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from ledger.cli.app import (
    EXIT_NO,
    DatabaseFlag,
    DataDirFlag,
    HelpSection,
    JsonFlag,
    app,
    data_dir_or_default,
    is_on_command_line,
    run,
)
from ledger.cli.terminal import print_json, printable
from ledger.model.errors import Invalid, NotFound, Unavailable
from ledger.service.datadir import DataDir

if TYPE_CHECKING:  # The commands import these as they run, so that client commands need not wait for asyncpg.
    from ledger.store.guards import GuardAudit
    from ledger.store.roles import Roles, Urls


def uses_database(
    context: typer.Context, data_dir: DataDir, *, database: str | None, url: str | None, token: str | None
) -> bool:
    """Decide whether a command that can do either goes to the database, and not to a service.

    With both named, a flag that was typed outranks a variable. If that does not settle it the database
    is used, since that takes no service's word. With neither, it is the embedded database if there is one.
    """
    if database is None:
        return url is None and token is None and data_dir.postgres.exists()
    return is_on_command_line(context, "database") or not is_on_command_line(context, "url")


@asynccontextmanager
async def reach_database(
    data_dir: DataDir, url: str | None, *, create: bool = False
) -> AsyncIterator["Urls"]:
    """Yield the URLs of the database that the flags name, starting the embedded one if need be."""
    from ledger.store.embedded.supervisor import running_or_temporary_postgres
    from ledger.store.roles import Urls

    if url is not None:
        yield Urls(url, url, url)
        return
    if not create and not data_dir.postgres.exists():
        raise NotFound(
            f"there is no database in {data_dir.path}; pass --data-dir or --database", field="data-dir"
        )
    async with running_or_temporary_postgres(data_dir.postgres) as urls:
        yield urls


@app.command("migrate", rich_help_panel=HelpSection.MAINTENANCE)
def migrate_command(
    data_dir: DataDirFlag = None,
    database: DatabaseFlag = None,
    service_role: Annotated[
        str | None, typer.Option(metavar="ROLE", help="Let this role read the log and append to it.")
    ] = None,
    projector_role: Annotated[
        str | None, typer.Option(metavar="ROLE", help="Let this role read the log and write the projections.")
    ] = None,
    reader_role: Annotated[
        str | None, typer.Option(metavar="ROLE", help="Let this role read everything, as for pg_dump.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Bring the database up to this release, and install every guard that the login can."""
    from ledger.store.roles import Roles

    if database is None and (service_role or projector_role or reader_role):
        raise Invalid("is missing; the embedded database has its own roles", field="database")
    roles = Roles(service_role, projector_role, reader_role)
    applied, audit = run(_migrate(data_dir_or_default(data_dir), database, roles))
    if as_json:
        print_json({"applied": applied, "missing_guards": audit.missing, "broken_guards": audit.broken})
    else:
        lines = [f"Applied {name}." for name in applied] or ["The schema is up to date."]
        lines += [f"Warning: {text}." for text in audit.missing]
        lines += [f"Not mended: {text}." for text in audit.broken]
        if not audit.missing and not audit.broken:
            lines.append("Every guard is in place.")
        print(printable("\n".join(lines), keep_lines=True))
    if audit.broken:
        raise typer.Exit(EXIT_NO)


@app.command(rich_help_panel=HelpSection.MAINTENANCE)
def database_url(
    data_dir: DataDirFlag = None,
    login: Annotated[
        Literal["reader", "service", "projector", "admin"] | None,
        typer.Option(help="`reader` changes nothing, and `admin` is a superuser. [default: service]"),
    ] = None,
) -> None:
    """Print the URL of the running embedded database, for psql or pg_dump. It holds a password."""
    from ledger.store.embedded.supervisor import running_postgres

    local = data_dir_or_default(data_dir)
    urls = running_postgres(local.postgres)
    if urls is None:
        raise Unavailable(
            f"no embedded database is running on {local.path}; start `acl-ledger serve`", field="data-dir"
        )
    if login is None:
        print("This login can append, and so halt a ledger. To read, give --login reader.", file=sys.stderr)
    if (url := getattr(urls, login or "service")) is None:
        raise Unavailable("the database gains it when `serve` is started again", field="login")
    print(url)


async def _migrate(data_dir: DataDir, url: str | None, roles: "Roles") -> tuple[list[str], "GuardAudit"]:
    from ledger.daemon.preflight import require_embedded_is_meant
    from ledger.store.database import Database
    from ledger.store.guards import audit_guards
    from ledger.store.migrate import migrate

    if url is None:
        require_embedded_is_meant(data_dir, key_may_be_new=True)
    async with reach_database(data_dir, url, create=True) as urls:
        applied = await migrate(urls.admin, roles if url else urls.roles, mend=True)
        async with await Database.open(urls.admin) as db, db.connection() as connection:
            return applied, await audit_guards(connection)
