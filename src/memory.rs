//! The one budget for memory, and how it is shared out among the buffers and the caches.

use std::path::Path;

const MIB: usize = 1 << 20;
pub const LEAST: usize = 128 * MIB;
/// Enough for the longest shards at 8+4. More would only make the read cache larger.
const LARGEST_DEFAULT: usize = 1536 * MIB;
/// What the program, its threads, the requests under way and the journal can take. The smallest budgets
/// allow half of themselves for that, and are exceeded under the heaviest loads.
const FIXED: usize = 96 * MIB;

/// All in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Budget {
    pub total: usize,
    /// The segment that is being filled, and the one that is being sealed with its parity.
    pub writing: usize,
    /// Data that has been fetched ahead of its readers.
    pub reading: usize,
    /// The shards that repair and scrub read and make.
    pub repair: usize,
    /// Pages of the B-tree.
    pub tree: usize,
    /// The checksums of shards.
    pub headers: usize,
    /// The changes that may gather before a checkpoint, which takes several times as much for its pages.
    pub backlog: usize,
}

impl Budget {
    /// A `total` below [`LEAST`] is raised to that.
    pub fn new(total: usize) -> Self {
        let total = total.max(LEAST);
        let (tree, headers) = ((total / 16).min(48 * MIB), (total / 64).min(16 * MIB));
        let percent = (total - FIXED.min(total / 2) - tree - headers) / 100;
        let backlog = (total / 128).min(8 * MIB);
        Self { total, writing: 48 * percent, reading: 22 * percent, repair: 30 * percent, tree, headers, backlog }
    }

    /// An eighth of the machine's memory, or half of the limit of this process's cgroup if that is less.
    pub fn for_this_process() -> Self {
        let Limits { machine, cgroup } = Limits::of_this_process();
        Self::share_of(machine, cgroup)
    }

    fn share_of(machine: usize, cgroup: Option<usize>) -> Self {
        Self::new((machine / 8).min(cgroup.map_or(usize::MAX, |limit| limit / 2)).min(LARGEST_DEFAULT))
    }

    /// The part that is taken in large buffers.
    pub fn buffers(&self) -> usize {
        self.writing + self.reading + self.repair
    }
}

struct Limits {
    machine: usize,
    cgroup: Option<usize>,
}

impl Limits {
    fn of_this_process() -> Self {
        let info = rustix::system::sysinfo();
        let groups = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
        let machine = (info.totalram as usize).saturating_mul(info.mem_unit as usize);
        Self { machine, cgroup: cgroup_limit(&groups, Path::new("/sys/fs/cgroup")) }
    }
}

/// The most that this process could ever take.
pub fn available() -> usize {
    let Limits { machine, cgroup } = Limits::of_this_process();
    machine.min(cgroup.unwrap_or(usize::MAX))
}

/// The lowest limit on the cgroups that `groups` lists and on those above them, in either version of cgroups.
fn cgroup_limit(groups: &str, top: &Path) -> Option<usize> {
    let mut files = Vec::new();
    for line in groups.lines() {
        let mut fields = line.splitn(3, ':').skip(1);
        let (Some(controllers), Some(group)) = (fields.next(), fields.next()) else { continue };
        let names: &[&str] = match controllers {
            "" => &["memory.max", "memory.high"],
            "memory" => &["memory.limit_in_bytes"],
            _ => &[],
        };
        for dir in Path::new(group.trim_start_matches('/')).ancestors() {
            files.extend(names.iter().map(|name| top.join(controllers).join(dir).join(name)));
        }
    }
    files.iter().filter_map(|file| std::fs::read_to_string(file).ok()?.trim().parse().ok()).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_parts_never_add_up_to_more_than_the_total() {
        for total in [0, LEAST, 256 * MIB, 1000 * MIB, 64 << 30, usize::MAX] {
            let budget = Budget::new(total);
            assert_eq!(budget.total, total.max(LEAST));
            assert!(LEAST / 2 + budget.buffers() + budget.tree + budget.headers <= budget.total, "{budget:?}");
        }
    }

    #[test]
    fn the_default_is_a_share_of_the_machine_or_of_the_cgroup() {
        let default = |machine: usize, cgroup: Option<usize>| {
            Budget::share_of(machine * MIB, cgroup.map(|limit| limit * MIB)).total / MIB
        };
        assert_eq!([default(512, None), default(4096, None), default(65_536, None)], [128, 512, 1536]);
        assert_eq!([default(65_536, Some(600)), default(4096, Some(8192))], [300, 512]);
    }

    #[test]
    fn the_lowest_limit_above_the_process_counts() {
        let top = tempfile::tempdir().unwrap();
        for (file, limit) in [
            ("a/b/memory.max", "max"),
            ("a/b/memory.high", "900"),
            ("a/memory.max", "700"),
            ("memory/memory.limit_in_bytes", "500"),
        ] {
            let path = top.path().join(file);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, format!("{limit}\n")).unwrap();
        }
        assert_eq!(cgroup_limit("0::/a/b\n", top.path()), Some(700));
        assert_eq!(cgroup_limit("5:cpu:/a\n4:memory:/hidden/by/a/container\n0::/\n", top.path()), Some(500));
        assert_eq!(cgroup_limit("0::/other\nnonsense", top.path()), None);
    }
}
