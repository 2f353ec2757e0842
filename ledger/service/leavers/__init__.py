"""The leavers report: whom a list means, and what they held and did after their last day."""
