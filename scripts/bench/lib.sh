# shellcheck shell=bash
# What the benchmark scripts share: packages, the binary, scratch space, clean-up and results.
#
# Environment:
#   PBFS        the binary (default: built from this checkout, in release)
#   BENCH_DIR   where scratch files go: the filesystem under test (default /var/tmp)
#   PATIENCE    seconds after which one step counts as hung (default 180, and 3600 for scale)
#   RESULTS     where results are saved (default target/bench)
set -euo pipefail
shopt -s inherit_errexit nullglob
export LC_ALL=C PATH=$PATH:/usr/sbin:/sbin

here=$(dirname "$(realpath "${BASH_SOURCE[0]}")")
top=$(realpath "$here/../..")
results=${RESULTS:-$top/target/bench}
program=${0##*/}

say() { echo "$program: $*" >&2; }
die() { say "$@"; exit 1; }
misuse() { say "$*; see --help"; exit 2; }
show_help() { sed -n '/^# shellcheck/q; 2,$s/^# \?//p' "$0"; exit; }

# among WORD WORD...
among() { [[ " ${*:2} " == *" $1 "* ]]; }

# check_choice KIND "CHOICES" WORD...
check_choice() {
  local word
  for word in "${@:3}"; do among "$word" "$2" || misuse "unknown $1 \"$word\": choose from $2"; done
}

# parse "NAME..." ARGUMENT...: each --NAME VALUE sets that variable, and the other words go to $words.
# A variable that starts out as a number has to stay a positive one.
parse() {
  local known=$1 option
  shift
  words=() arguments=$*
  while (($#)); do
    case $1 in
      -h | --help) show_help ;;
      -*)
        option=${1#--}
        among "$option" "$known" || misuse "unknown option $1"
        (($# > 1)) || misuse "$1 needs a value"
        option=${option//-/_}
        [[ ! ${!option} =~ ^[0-9]+$ || $2 =~ ^[1-9][0-9]*$ ]] || misuse "$1 needs a whole number above 0"
        printf -v "$option" %s "${2//,/ }"
        [[ $option == rounds ]] || customised=true
        shift ;;
      *) words+=("$1"); customised=true ;;
    esac
    shift
  done
}

# need COMMAND:PACKAGE...: installs the packages of missing commands, and turns off their services.
need() {
  local pair missing=() apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300)
  for pair; do command -v "${pair%:*}" >/dev/null || missing+=("${pair#*:}"); done
  ((${#missing[@]})) || return 0
  command -v apt-get >/dev/null || die "install these first: ${missing[*]}"
  ((EUID == 0)) || apt=(sudo "${apt[@]}")
  say "installing ${missing[*]}"
  "${apt[@]}" update >/dev/null
  "${apt[@]}" install -y --no-install-recommends "${missing[@]}" >/dev/null
  ! among zfs-fuse "${missing[@]}" || turn_off zfs-fuse
}

turn_off() {
  if [[ -d /run/systemd/system ]]; then
    systemctl -q disable --now "$1"
  elif [[ -x /etc/init.d/$1 ]]; then
    invoke-rc.d --quiet "$1" stop
    update-rc.d "$1" disable
  fi >&2
}

find_pbfs() {
  if [[ -z ${PBFS:-} ]]; then
    command -v cargo >/dev/null || die "cargo is not in the PATH; set PBFS to a release build"
    PBFS=$(cd "$top" && cargo build --release --locked --bin pbfs --message-format=json-render-diagnostics |
      jq -r '.executable // empty')
  fi
  [[ -x $(command -v "$PBFS") ]] || die "PBFS=$PBFS is not a program"
  PBFS=$(realpath "$(command -v "$PBFS")")
  export PBFS
}

# begin MIB: makes $work, with that much room, and sees to it that nothing outlives the script.
begin() {
  ((EUID == 0)) || die "this needs root, to mount filesystems and empty caches"
  need fio:fio jq:jq perl:perl pgrep:procps
  find_pbfs
  local parent
  parent=$(realpath -e "${BENCH_DIR:-/var/tmp}")
  [[ $parent =~ ^[[:alnum:]/._-]+$ ]] || die "BENCH_DIR may hold only letters, digits and / . _ -"
  (($(df -m --output=avail "$parent" | tail -1) > $1)) ||
    die "$parent needs $1 MiB free; set BENCH_DIR, or choose smaller sizes"
  mkdir -p "$results"
  work=$(mktemp -d "$parent/pbfs-bench.XXXXXX")
  trap finish EXIT
  trap 'exit 130' INT
  trap 'exit 143' TERM HUP PIPE
  # A run with its own choices leaves the results of the last whole run alone.
  saved=$results/$program${customised:+-custom}
  : >"$work/samples"
}

finish() {
  local status=$? pid logs=("$work"/*/log)
  trap '' INT TERM HUP PIPE
  set +e
  if ((status != 0 && ${#logs[@]})); then
    tail -n 200 "${logs[@]}" >"$saved.log"
    say "stopped early; the daemons' logs are in $saved.log"
  fi
  for pid in $(jobs -p); do kill "$pid" 2>/dev/null; done
  release "$work"
  [[ -z ${cgroup:-} ]] || rmdir "$cgroup"
  exit "$status"
}

# release DIR: kills the daemons, and removes the mounts, loop devices and files, below a scratch directory.
release() {
  local file point device
  for file in "$1"/*.pid "$1"/*/*.pid; do
    kill -9 "$(<"$file")" 2>/dev/null || :
    await gone "$(<"$file")" || :
  done
  for point in $(awk -v dir="$1/" 'index($2, dir) == 1 { print $2 }' /proc/mounts | tac); do
    umount -c "$point" 2>/dev/null || umount -cl "$point"
  done
  for device in $(losetup -nO NAME,BACK-FILE | awk -v dir="$1/" 'index($2, dir) == 1 { print $1 }'); do
    losetup -d "$device"
  done
  rm -rf --one-file-system "$1"
}

await() {
  local deadline=$((SECONDS + 30))
  while ((SECONDS < deadline)); do "$@" &>/dev/null && return; sleep 0.02; done
  say "timed out waiting for: $*"
  return 1
}

# A process has let go of its files only when its last thread has ended.
gone() { [[ $(ps -o stat=,nlwp= -p "$1") =~ ^(Z[^ ]*\ +1)?$ ]]; }

# A hung mount fails the run rather than holding it for ever.
bounded() { timeout --foreground -k 5 "${PATIENCE:-180}" "$@"; }

# mount_pbfs DIR ARGUMENT...: at DIR/mnt, with DIR/log and DIR/daemon.pid. Sets $mount_seconds.
mount_pbfs() {
  local start=$EPOCHREALTIME said
  said=$(bounded "$PBFS" mount "$1/mnt" --log-file "$1/log" "${@:2}" 2>&1) || die "cannot mount: $said"
  # shellcheck disable=SC2034
  mount_seconds=$(calc "$EPOCHREALTIME - $start")
  pgrep -nf -- "mount $1/mnt --log-file" >"$1/daemon.pid"
}

unmount_pbfs() {
  bounded "$PBFS" unmount "$1/mnt"
  await gone "$(<"$1/daemon.pid")"
  rm "$1/daemon.pid"
}

drop_caches() { sync; echo 3 >/proc/sys/vm/drop_caches; }

calc() { perl -e "printf '%.6f', $1"; }

# run_fio JQ-EXPRESSION OPTION...: all jobs count as one, and fio's clock includes the final fsync.
run_fio() {
  bounded fio --ioengine=psync --fallocate=none --refill_buffers --group_reporting --output-format=json "${@:2}" |
    jq -e ".jobs[0] | $1"
}

# record WORKLOAD SUBJECT VALUE UNIT: one round's figure.
record() {
  printf '%s\t%s\t%s\t%s\n' "$@" >>"$work/samples"
  printf '%4ds  %-22s %-11s %10.2f %s\n' "$SECONDS" "$@" >&2
}

# report: saves and prints the table whose rows are on standard input, as `table` describes them.
report() {
  cp "$work/samples" "$saved-samples.tsv"
  "$here/table" "$work/samples" "$saved.tsv" >"$work/table"
  {
    cat "$work/table"
    printf '\n%s: %s s on %s cores (%s), %s GiB, Linux %s, %s.\n' "\`scripts/bench/$program${arguments:+ $arguments}\`" \
      "$SECONDS" "$(nproc)" "$(lscpu | sed -n 's/^Model name: *//p' | head -1)" \
      "$(awk '/^MemTotal/ { printf "%.0f", $2 / 2^20 }' /proc/meminfo)" "$(uname -r)" \
      "$(df --output=fstype "$work" | tail -1)"
  } | tee "$saved.md"
  say "saved as $saved.{md,tsv}"
}
