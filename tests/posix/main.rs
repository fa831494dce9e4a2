//! POSIX semantics, through the kernel and a real mount. Needs root.

#[path = "../common/mod.rs"]
mod common;

mod blocks;
mod conformance;
mod contents;
mod mounts;
mod names;
mod overlay;
mod permissions;
mod protection;

use std::fs::File;
use std::path::Path;

use common::Pool;

/// Shell functions for the scripts of these tests.
const PRELUDE: &str = r#"
    cd mnt
    as() { setpriv --reuid "$1" --regid "$1" --groups "${EXTRA_GROUP:-$1}" "${@:2}"; }
    same() { [[ $1 == "$2" ]] || { echo "line ${BASH_LINENO[0]}: got '$1', expected '$2'" >&2; exit 1; }; }
    mode() { stat -c %a "$@" | xargs; }
    denied() { same "$("$@" 2>&1 | grep -ciE 'permission denied|not permitted' || :)" 1; }
"#;

fn pool() -> Pool {
    Pool::mounted(3, &["-o", "allow_other,suid,dev"])
}

/// Leaves the kernel with nothing cached.
fn remount(pool: &mut Pool) {
    pool.remount(&["-o", "allow_other,suid,dev"]);
}

/// Runs a script in the mount.
#[track_caller]
fn script(pool: &Pool, script: &str) {
    pool.sh(&format!("{}{script}", PRELUDE.trim().replace('\n', ";") + ";")).ok();
}

fn open(path: impl AsRef<Path>) -> File {
    File::options().read(true).write(true).create(true).truncate(false).open(path).unwrap()
}

/// Bytes and inodes, as `df` shows them.
fn used(pool: &Pool) -> (u64, u64) {
    let stat = rustix::fs::statvfs(&pool.mnt).unwrap();
    ((stat.f_blocks - stat.f_bfree) * stat.f_frsize, stat.f_files - stat.f_ffree)
}
