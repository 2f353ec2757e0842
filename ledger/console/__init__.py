"""The auditor's web pages. They only read, through the same service functions as the API."""

from aiohttp import web

from ledger.console.sessions import sign_in_link

__all__ = ["add_console", "sign_in_link"]


def add_console(app: web.Application) -> None:
    """Serve the console at `/` of an application from `create_app`."""
