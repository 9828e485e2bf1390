name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
        with:
          # The upgrade tests build the released commit.
          fetch-depth: 0
      # As root, because it installs packages and the tests mount and unshare.
      - run: sudo --preserve-env=HOME env "PATH=$PATH" .ci/run
