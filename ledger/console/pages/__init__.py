"""Every page of a ledger, one file for each subject."""

from ledger.console.pages import (
    access,
    compare,
    entry,
    leavers,
    overview,
    people,
    periods,
    review,
    reviews,
    timeline,
    tree,
)

PAGES = [
    page
    for module in (
        overview,
        timeline,
        tree,
        access,
        periods,
        people,
        leavers,
        compare,
        review,
        reviews,
        entry,
    )
    for page in module.PAGES
]
