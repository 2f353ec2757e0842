"""Reading /metrics as Prometheus does."""

from dataclasses import dataclass

from prometheus_client.parser import text_string_to_metric_families


@dataclass
class Scraped:
    text: str

    def total(self, name, **labels):
        """The sum of the series acl_ledger_NAME that have these labels."""
        return sum(
            sample.value
            for family in text_string_to_metric_families(self.text)
            for sample in family.samples
            if sample.name == f"acl_ledger_{name}" and labels.items() <= sample.labels.items()
        )


async def scrape(api):
    return Scraped((await api.get("/metrics")).decode())
