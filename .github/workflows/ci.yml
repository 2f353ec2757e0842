name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  run:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    # .ci/run needs root on Debian 12. This image has git, without which the checkout is no clone.
    container:
      image: buildpack-deps:bookworm-scm
      options: --init --shm-size 1g  # Tests leave orphans to be reaped, and Chromium needs the memory.
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0  # tests/releases runs the last release from git.
          persist-credentials: false
      - run: chown -R root .  # Git refuses a repository that another user owns.
      - run: bash .ci/run
