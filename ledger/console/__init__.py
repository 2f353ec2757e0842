"""The auditor's web pages. They only read, through the same service functions as the API."""

from functools import partial

from aiohttp import web

from ledger.console import auth, handlers, rendering
from ledger.console.pages import PAGES, entry
from ledger.console.sessions import sign_in_link

__all__ = ["add_console", "sign_in_link"]


def add_console(app: web.Application) -> None:
    """Serve the console at `/` of an application from `create_app`."""
    get, post, ledger = app.router.add_get, app.router.add_post, "/ledgers/{ledger}"
    get("/static/{name}", rendering.static_file)
    get("/sign-in", handlers.guarded(auth.sign_in_page))
    post("/sign-in", handlers.guarded(auth.sign_in))
    post("/sign-out", handlers.guarded(auth.sign_out))
    get("/", handlers.guarded(auth.front))
    get("/ledgers", handlers.guarded(auth.ledgers))
    for page in PAGES:
        get(f"{ledger}/{page.path}".rstrip("/"), handlers.guarded(partial(handlers.show, page)))
        if page.table is not None:
            send_table = handlers.guarded(partial(handlers.send_table, page))
            get(f"{ledger}/{page.path or 'activity'}.csv", send_table, allow_head=False)
    get(f"{ledger}/entry/{{file}}", handlers.guarded(partial(handlers.send_file, entry.PAGE, entry.file)))
    get(f"{ledger}/{{other:.*}}", handlers.guarded(handlers.no_page))
