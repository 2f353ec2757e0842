"""The bodies of the HTTP API, shared by the service, the client and the OpenAPI document.

The name and the docstring of each class are published in that document.
"""
