import asyncio
import gc
import weakref

from ledger.daemon import memory
from ledger.service.lifecycle import in_background
from tests.support.processes import eventually


class Cycle:
    def __init__(self):
        self.itself = self


async def test_what_survives_a_slow_collection_is_passed_over_and_collected_later(monkeypatch):
    monkeypatch.setattr(memory, "SLOW_COLLECTION_SECONDS", -1)
    monkeypatch.setattr(memory, "THAW_SECONDS", 0.01)
    monkeypatch.setattr(memory, "MAX_THAW_DELAYS", 1)
    try:
        async with in_background(memory.keep_collections_short()):
            await asyncio.sleep(0)
            cycle = Cycle()
            found = weakref.ref(cycle)
            gc.collect(0)
            del cycle
            gc.collect()
            assert found() is not None
            await eventually(lambda: found() is None)
    finally:
        gc.unfreeze()
