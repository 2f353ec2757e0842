import os

import pytest

from tests.releases.release import LAST_RELEASE, ROOT, NoSuchRevision, Release


@pytest.fixture(scope="session")
def old_release(tmp_path_factory):
    """The last release, from git. A clone in CI must have it; anywhere else, its absence is a skip."""
    try:
        return Release.from_git(LAST_RELEASE, tmp_path_factory.mktemp(LAST_RELEASE))
    except NoSuchRevision as error:
        reason = f"needs commit {LAST_RELEASE}, which a full clone has: {error}"
    if os.environ.get("CI") and (ROOT / ".git").exists():
        pytest.fail(reason)
    pytest.skip(reason)
