"""The commands that the demo suggests."""

from datetime import date

from ledger.demo import data


def example_commands(today: date) -> dict[str, str]:
    """Return questions about the demo's ledger, each with the arguments of the command that answers it."""
    name = data.LEDGER
    leak = data.day(today, 26, data.WED)
    return {
        "Kit's contract ended months ago. Can Kit still read the deploy keys, and why?": (
            f"check {name} kit read /engineering/deploy-keys --explain"
        ),
        f"Who could read the payroll on {leak}?": f"who {name} read /finance/payroll --at {leak}",
        "Who let Ben see it, and for how long?": f"spans {name} ben read /finance/payroll",
        "What was done without the right to do it?": f"history {name} --outcome flagged",
        "Which event arrived late?": f"history {name} --late",
        "Whose access to the budget is about to end?": f"acl {name} /finance/budget",
        "What did the last review revoke, and is it gone?": f"review items {name} 1 --show revoked",
        "Whose access changed in the last four months?": f"diff {name} read --from {data.day(today, 35)}",
        "Has anyone tampered with the log?": f"verify --ledger {name}",
    }
