#!/usr/bin/env bash
# Prints all that is stored of a tree, but for what a restore may change: inode numbers and change times.
set -euo pipefail
cd "$1"
export LC_ALL=C
find . -mindepth 1 -type d -printf '%p %M %U:%G\n' -o ! -type d -printf '%p %M %U:%G %n %s %T@ %l\n' | sort
find . -type f -print0 | sort -z | xargs -0 sha256sum
find . -print0 | sort -z | xargs -0 getfattr --no-dereference --dump --match=- --encoding=hex
