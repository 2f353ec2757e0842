import os


def name_proxy(monkeypatch, **variables):
    """Set these proxy variables, in place of any that the machine has."""
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
