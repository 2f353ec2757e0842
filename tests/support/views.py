"""Views that wrap a state: one counts what is read, and one loads on demand, as the past does."""

from collections.abc import Mapping


class CountingView:
    """`reads` is the number of lookups, and of items taken from the collections that they returned."""

    def __init__(self, state):
        self.state, self.sits_in_owner, self.reads = state, state.sits_in_owner, 0

    def __getattr__(self, name):
        def lookup(*key):
            self.reads += 1
            found = getattr(self.state, name)(*key)
            if name in ("users", "resources"):
                found = dict.fromkeys(found)
            return _Counted(self, found) if isinstance(found, Mapping) else found

        return lookup


class _Counted(Mapping):
    def __init__(self, view, items):
        self.view, self.table = view, items

    def __getitem__(self, key):
        return self.table[key]

    def __len__(self):
        return len(self.table)

    def __iter__(self):
        for key in self.table:
            self.view.reads += 1
            yield key


class PartialView:
    """A lookup answers nothing until a run has asked for it. Collections come in another order."""

    def __init__(self, state):
        self.state, self.sits_in_owner = state, state.sits_in_owner
        self.loaded, self.missed = {}, set()

    def __getattr__(self, name):
        def lookup(*key):
            if (name, key) in self.loaded:
                return self.loaded[name, key]
            self.missed.add((name, key))
            return {"node": None, "version": 0}.get(name, {})

        return lookup

    def ask(self, question):
        while True:
            answer = question(self)
            if not self.missed:
                return answer
            while self.missed:
                name, key = self.missed.pop()
                found = getattr(self.state, name)(*key)
                if name in ("users", "resources"):
                    found = dict.fromkeys(found)
                self.loaded[name, key] = (
                    dict(reversed(list(found.items()))) if isinstance(found, Mapping) else found
                )
