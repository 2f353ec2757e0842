"""The proxy through which a node reaches an identity provider or a witness."""

from ipaddress import ip_address
from urllib.request import getproxies, proxy_bypass

from yarl import URL


def proxy_for(url: URL) -> str | None:
    """Return the proxy that HTTPS_PROXY or HTTP_PROXY names for a URL, unless NO_PROXY exempts it.

    aiohttp's `trust_env` would also send passwords from ~/.netrc, and send loopback through the proxy,
    where it means another machine.
    """
    proxy = getproxies().get(url.scheme)
    if proxy is None or is_loopback(url) or proxy_bypass(f"{url.host}:{url.port}"):
        return None
    return proxy if "://" in proxy else f"http://{proxy}"


def is_loopback(url: URL) -> bool:
    try:
        return ip_address(url.host or "").is_loopback
    except ValueError:
        return url.host == "localhost"
