"""The HTTP machinery. No other folder uses aiohttp's internals."""
