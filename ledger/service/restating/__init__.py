"""Late entries on a running node: correcting the present, and answering for the past as it happened."""
