#!/bin/bash
# Times the codec against ISA-L, interleaved on one thread, and prints TSV.
#
#     scripts/bench/codec.sh [SECONDS_PER_ROW [WORD]...]
#
# With words, such as "encode 8MiB", it runs only the rows that have them all.
set -euo pipefail
cd "$(dirname "$0")/codec"

# ISA-L is built from the source in its crate: Debian's release has no GFNI kernels.
missing=()
for package in nasm autoconf automake libtool make pkg-config libclang-dev; do
    dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
done
if ((${#missing[@]})); then
    apt=(apt-get -qq -o DPkg::Lock::Timeout=300)
    ((EUID == 0)) || apt=(sudo "${apt[@]}")
    "${apt[@]}" update >&2
    "${apt[@]}" install -y --no-install-recommends "${missing[@]}" >&2
fi

exec cargo run --quiet --release -- "$@"
