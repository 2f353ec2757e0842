"""The auditor's web pages. They go through the same service functions as the API."""

from functools import partial

from aiohttp import web

from ledger.console import auth, handlers, provider, rendering
from ledger.console.pages import PAGES, entry, evidence, leavers, reviews
from ledger.console.sessions import RELYING_PARTY, sign_in_link
from ledger.service.access.relying_party import RelyingParty

__all__ = ["add_console", "sign_in_link"]


def add_console(app: web.Application, relying_party: RelyingParty | None = None) -> None:
    """Serve the console at `/` of an application from `create_app`."""
    if relying_party is not None:
        app[RELYING_PARTY] = relying_party
    get = app.router.add_get
    post = app.router.add_post
    ledger = "/ledgers/{ledger}"
    get("/static/{name}", rendering.static_file)
    get("/sign-in", handlers.with_error_pages(auth.sign_in_page))
    post("/sign-in", handlers.with_error_pages(auth.sign_in))
    get("/sign-in/provider", handlers.with_error_pages(provider.start), allow_head=False)
    get(provider.CALLBACK, handlers.with_error_pages(provider.finish), allow_head=False)
    post("/sign-out", handlers.with_error_pages(auth.sign_out))
    get("/", handlers.with_error_pages(auth.home))
    get("/ledgers", handlers.with_error_pages(auth.ledgers))
    for page in PAGES:
        get(f"{ledger}/{page.path}".rstrip("/"), handlers.with_error_pages(partial(handlers.show, page)))
        if page.table is not None:
            send_table = handlers.with_error_pages(partial(handlers.send_table, page))
            get(f"{ledger}/{page.path or 'activity'}.csv", send_table, allow_head=False)
    for page, action in reviews.ACTIONS:
        post(f"{ledger}/{page.path}", handlers.with_error_pages(partial(handlers.act, page, action)))
    post(f"{ledger}/{leavers.PAGE.path}", handlers.with_error_pages(leavers.post_list))
    post(
        f"{ledger}/{leavers.PAGE.path}.{{file:csv|zip}}", handlers.with_error_pages(leavers.post_for_download)
    )
    for page, make in ((entry.PAGE, entry.file), (evidence.PAGE, evidence.file)):
        send_file = handlers.with_error_pages(partial(handlers.send_file, page, make))
        get(f"{ledger}/{page.path}/{{file}}", send_file)
    get(f"{ledger}/{{other:.*}}", handlers.with_error_pages(handlers.not_found))
