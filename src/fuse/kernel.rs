//! What the running kernel does, where FUSE has no flag that tells.

use std::sync::LazyLock;

/// The major and minor number of a release.
type Version = (u32, u32);

/// Whether invalidating a page waits for a write of it that is on its way. Older kernels send a copy
/// of the page, and take it for written at once.
pub fn invalidation_awaits_writes() -> bool {
    is_at_least((6, 16))
}

/// Whether `sync` and `syncfs` reach the daemon of a `fuseblk` mount.
pub fn passes_on_syncfs() -> bool {
    is_at_least((6, 18))
}

/// Whether the kernel checks the caller's rights before it passes on the ioctls of `chattr`. It does not
/// know them by the numbers that a 32-bit daemon would take, if it has 64 bits itself.
pub fn checks_who_sets_flags() -> bool {
    cfg!(target_pointer_width = "64") && is_at_least((5, 13))
}

/// Whether storing no bytes beyond the end of a file leaves its size alone. Older kernels may extend the file.
pub fn ignores_empty_stores() -> bool {
    is_at_least((6, 1))
}

fn is_at_least(wanted: Version) -> bool {
    static RUNNING: LazyLock<Option<Version>> =
        LazyLock::new(|| parse(&rustix::system::uname().release().to_string_lossy()));
    RUNNING.is_some_and(|version| version >= wanted)
}

fn parse(release: &str) -> Option<Version> {
    let mut numbers = release.split(|letter: char| !letter.is_ascii_digit()).map(str::parse);
    Some((numbers.next()?.ok()?, numbers.next()?.ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn releases_are_read_as_distributions_write_them() {
        let releases = ["6.8.0-45-generic", "5.14.0-503.el9.x86_64", "6.16-rc1", "7.0", "unknown"];
        assert_eq!(releases.map(parse), [Some((6, 8)), Some((5, 14)), Some((6, 16)), Some((7, 0)), None]);
    }
}
