import pytest
from yarl import URL

from ledger.service.proxy import proxy_for
from tests.support.proxies import name_proxy


@pytest.mark.parametrize(
    ("url", "proxy"),
    [
        ("https://witness.invalid/a", "http://proxy.invalid:3128"),
        ("http://witness.invalid/a", None),
        ("https://login.inside.invalid/keys", None),
        ("https://witness.invalid:8443/a", None),
        ("https://localhost/keys", None),
        ("https://[::1]/keys", None),
    ],
)
def test_the_proxy_is_for_its_scheme_and_not_for_exempt_hosts_or_loopback(monkeypatch, url, proxy):
    name_proxy(monkeypatch, HTTPS_PROXY="proxy.invalid:3128", NO_PROXY=".inside.invalid,witness.invalid:8443")
    assert proxy_for(URL(url)) == proxy
