"""The log's cryptography, in the formats of RFC 6962 and C2SP. Nothing here needs a database or a server.

A `check_` or `open_` function raises `Tampered` unless its input is well formed and proves its claim.
"""
