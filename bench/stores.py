"""The other ways to keep events in PostgreSQL, on the same server, and COPY as the limit."""

import json
import re
import time
from itertools import count
from urllib.parse import parse_qs, unquote, urlsplit

from eventsourcing.application import Application
from eventsourcing.domain import Aggregate, event

from bench.stage import BATCH_EVENTS, output_of
from bench.workload import team_history
from ledger.store.embedded.binaries import installed_binaries

MESSAGE_DB = "@eventide/message-db@1.3.1"
# All but its pgcrypto extension: PostgreSQL has had gen_random_uuid itself since version 13.
MESSAGE_DB_PARTS = ("schema/*", "tables/*", "types/*", "functions/*", "indexes/*")
COPY_ROWS = 200_000


def _login(stage):
    url = urlsplit(stage.urls.admin)
    host = parse_qs(url.query)["host"][0] if url.query else unquote(url.hostname)
    return {"HOST": host, "PORT": "5432", "USER": url.username, "PASSWORD": url.password}, url.path[1:]


class AclAggregate(Aggregate):
    @event("Changed")
    def change(self, fields):
        pass


class EventSourcing:
    """The `eventsourcing` library, which is given the same events, and only stores them."""

    def __init__(self, stage):
        login, database = _login(stage)
        settings = {f"POSTGRES_{key}": value for key, value in (login | {"DBNAME": database}).items()}
        self.app = Application(env={"PERSISTENCE_MODULE": "eventsourcing.postgres", **settings})
        self.seconds = stage.seconds
        self.teams = count()

    async def append(self, size):
        """Events a second: made and saved, and counting the saving alone."""
        spent = saving = stored = 0
        while spent < self.seconds:
            acl = AclAggregate()
            events = team_history(next(self.teams))
            self.app.save(acl)
            for start in range(0, len(events), size):
                began = time.perf_counter()
                for fields in events[start : start + size]:
                    acl.change(fields)
                made = time.perf_counter()
                self.app.save(acl)
                done = time.perf_counter()
                saving += done - made
                spent += done - began
            stored += len(events)
        return stored / spent, stored / saving

    async def read_and_decode(self):
        began = time.perf_counter()
        start = 1
        read = 0
        while found := self.app.recorder.select_notifications(start, BATCH_EVENTS):
            read += len([self.app.mapper.to_domain_event(stored) for stored in found])
            start = found[-1].id + 1
        return read / (time.perf_counter() - began)


async def install_message_db(stage):
    npm_directory = stage.directory / "npm"
    await output_of("npm", "install", "--silent", "--ignore-scripts", "--prefix", npm_directory, MESSAGE_DB)
    for part in MESSAGE_DB_PARTS:
        for file in sorted(
            (npm_directory / "node_modules/@eventide/message-db/database").glob(f"{part}.sql")
        ):
            await stage.admin.execute(file.read_text())


async def message_db(stage, connections):
    """Single writes by pgbench, into the streams of one category, so that they have one order."""
    data = json.dumps(team_history(0)[-1] | {"type": "permission.granted"}, separators=(",", ": "))
    data = data.replace(":", r"\u003a").replace(r'"\u003a ', '": ')  # pgbench reads :name as a variable.
    script = stage.directory / "write.sql"
    script.write_text(
        "\\set stream random(1, 1000)\n"
        f"SELECT write_message(gen_random_uuid()::varchar, 'acl-' || :stream, 'Granted', '{data}');\n"
    )
    login, database = _login(stage)
    environment = {f"PG{key}": value for key, value in login.items()} | {
        "PGOPTIONS": "-c search_path=message_store"
    }
    pgbench = installed_binaries().directory / "pgbench"
    options = ["-n", "-M", "prepared", f"-c{connections}", f"-T{stage.seconds:.0f}"]
    output = await output_of(pgbench, *options, "-f", script, database, environment=environment)
    return float(re.search(r"tps = ([\d.]+)", output)[1])


async def copy(stage):
    """250-byte rows into a table with a primary key, a thousand to a transaction."""
    await stage.admin.execute("CREATE TABLE copied (position bigint PRIMARY KEY, entry bytea NOT NULL)")
    rows = [(position, b"%250d" % position) for position in range(COPY_ROWS)]
    began = time.perf_counter()
    for start in range(0, COPY_ROWS, BATCH_EVENTS):
        await stage.admin.copy_records_to_table("copied", records=rows[start : start + BATCH_EVENTS])
    rate = COPY_ROWS / (time.perf_counter() - began)
    await stage.admin.execute("DROP TABLE copied")
    return rate
