"""The bodies of the HTTP API, shared by the service, the client and the OpenAPI document."""
